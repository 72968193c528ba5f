"""How long the app takes to redraw the closed form, from a keystroke in Chromium to the new answer and its figures."""

import shutil
import statistics
import sys
import time

from _common import ROOT
from playwright.sync_api import sync_playwright

import powerbandit
from powerbandit.app.workspace import solve

sys.path.insert(0, str(ROOT / "tests"))
from app_support import open_example, running_app

CHANGES, TARGET = 5, 1.0

REDRAW = """async (participants) => {
  const field = document.getElementById("study-trial-participants");
  const start = performance.now();
  field.value = participants;
  field.dispatchEvent(new Event("input", { bubbles: true }));
  const drawn = () => document.querySelector(".solved")?.textContent.includes(`Power with ${participants}`);
  while (!drawn()) await new Promise(requestAnimationFrame);
  await Promise.all([...document.querySelectorAll(".solved img")].map((image) => image.decode()));
  return (performance.now() - start) / 1000;
}"""


def main():
    slowest = 0.0
    with running_app() as app, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(app.address)
        print(f"Seconds to redraw, with the pause for typing, over {CHANGES} changes.")
        print(f"{'Example':16}{'Median':>8}{'Slowest':>9}{'CPU to solve and draw':>23}")
        for path in sorted((ROOT / "examples").glob("*.toml")):
            study = powerbandit.load_study(path).to_dict()
            participants = solve(study).design.participants
            start = time.process_time()
            solve(study)
            alone = time.process_time() - start
            open_example(page, path.stem)
            times = [page.evaluate(REDRAW, participants + step) for step in range(1, CHANGES + 1)]
            print(f"{path.stem:16}{statistics.median(times):8.2f}{max(times):9.2f}{alone:23.2f}")
            slowest = max(slowest, *times)
    print(f"The slowest redraw took {slowest / TARGET:.2f} of the {TARGET:g} s allowed.")


if __name__ == "__main__":
    main()
