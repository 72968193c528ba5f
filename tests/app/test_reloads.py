import asyncio
from concurrent.futures import ThreadPoolExecutor

from powerbandit.app import reloads


def test_work_outlasts_its_page_briefly_and_files_last_as_long_as_any_page(monkeypatch):
    monkeypatch.setattr(reloads, "GRACE_SECONDS", 0)

    async def tabs():
        pages = reloads.Pages()
        first = pages.open("first", "")
        first.work = "a design"
        pages.close("first", first)
        second, stranger = pages.open("second", "first"), pages.open("stranger", "")
        assert (second.work, second.folder, stranger.work) == ("a design", first.folder, None)
        await asyncio.sleep(0.01)
        late = pages.open("late", "first")
        assert late.work is None and first.folder.root.exists()
        for secret, page in (("second", second), ("stranger", stranger), ("late", late)):
            pages.close(secret, page)
        await asyncio.sleep(0.01)
        assert not any(page.folder.root.exists() for page in (first, stranger, late))

    with ThreadPoolExecutor(1) as thread:  # Playwright may have a loop running in this one
        thread.submit(asyncio.run, tabs()).result()
