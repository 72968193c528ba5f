"""The manual and the docstrings: their examples run, the output shown is real, and the reference is complete."""

import doctest
import importlib
import inspect
import re
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from docs_support import BLOCK, Reader, agrees, steps
from support import DATA, EXAMPLES, ROOT, protocol_for, small_study

import powerbandit
from powerbandit.cli import app

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_PAGES = (
    "README.md",
    "api.md",
    "choosing.md",
    "components.md",
    "exact-test.md",
    "extending.md",
    "live-trial.md",
    "tutorial.md",
)
SOURCE = ROOT / "src"
FUNCTIONS = [name for name in powerbandit.__all__ if name.islower()]


def text_of(path):
    return path.read_text(encoding="utf-8")


API = text_of(ROOT / "docs" / "api.md")


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with Reader() as reader:
        yield reader
    sys.modules.pop("my_policy", None)


def begin_a_trial():
    """What the pages on a live trial take for granted: a short trial of the starter study, half run."""
    starter = tomllib.loads(text_of(SOURCE / "powerbandit" / "study" / "starter.toml"))
    for folder, participants in (("larger", 28), ("plan", 8)):
        changes = {"trial.participants": participants, "trial.days": 2, "analysis.replays": 99}
        Path(folder).mkdir()
        Path(folder, "protocol.json").write_text(protocol_for(powerbandit.load_study(starter, changes)).text())
    with powerbandit.Trial("plan/protocol.json") as trial:
        for who in range(70, 78):
            trial.enroll(f"{who:04d}")
        for number, who in ((number, who) for number in range(6) for who in range(70, 78) if who != 71):
            trial.decide(f"{who:04d}", number, context={"stress": (who * 3 + number * 5) % 7 / 3 - 1})
            trial.record_outcome(f"{who:04d}", number, 4 + (who * who + number**3) % 11 / 5)
        trial.export_events().to_csv("events.csv", index=False)


def has_examples(page, only):
    blocks = [block for block in BLOCK.findall(text_of(page)) if only in (None, block[0])]
    return any(language == "python" or steps(language, text) for language, _, text in blocks)


def readings(page):
    """A page on a live trial has commands for one that has begun, and Python that begins its own."""
    languages = ("console", "python") if page.name in ("live-trial.md", "operations.md") else (None,)
    marks = [pytest.mark.slow] if page.name in LONG_PAGES else []
    return [
        pytest.param(page, only, id=f"{page.name}-{only or 'all'}", marks=marks)
        for only in languages
        if has_examples(page, only)
    ]


@pytest.mark.parametrize(("page", "only"), [each for page in PAGES for each in readings(page)])
def test_examples_run_and_give_the_output_shown(page, only, reader):
    if only == "console":
        begin_a_trial()
    wrong = [f"$ {step.command}{real}" for step, real in reader.read(page, only) if not agrees(step.shown, real)]
    assert not wrong, "\n".join(["The real output differs. tests/docs_support.py can refresh the page.", *wrong])
    if page.name == "tutorial.md":
        _, _, *sections = re.findall(r"^\| (.+?) \|", text_of(page).split("Read the report")[1].split("\n#")[0], re.M)
        assert sections == re.findall(r"<h2>(.*?)</h2>", text_of(Path("plan/report.html")))


@pytest.mark.parametrize(
    ("real", "same"),
    [
        ("Power is 81.1% at 0.184, in  2,000 trials: x.", True),
        ("Power is 76.0% at 0.182, in 2,000 trials: x.", False),
        ("Power is 80.0% at 0.210, in 2,000 trials: x.", False),
        ("Power is 80.0% at -0.182, in 2,000 trials: x.", False),
        ("Power is 80.0% at 0.182, in 2,001 trials: x.", False),
        ("Error is 80.0% at 0.182, in 2,000 trials: x.", False),
        ("Power is 80.0% at 0.182, in 2,000 trials: x. Warning", False),
    ],
)
def test_only_monte_carlo_differences_are_allowed(real, same):
    assert agrees("Power is 80.0% at 0.182, in 2,000 trials: ….", real) == same


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "path", [path for path in sorted(SOURCE.rglob("*.py")) if ">>> " in text_of(path)], ids=lambda path: path.name
)
def test_docstring_examples(path, reader):
    module = importlib.import_module(".".join(path.relative_to(SOURCE).with_suffix("").parts))
    assert doctest.testmod(module).failed == 0


@pytest.mark.parametrize("name", [*FUNCTIONS, "Trial", "MabwiserPolicy", "VowpalWabbitPolicy"])
def test_a_docstring_has_every_parameter_and_an_example(name):
    text = inspect.getdoc(public := getattr(powerbandit, name))
    assert ">>> " in text
    assert [each for each in inspect.signature(public).parameters if not re.search(rf"\b{each}\b", text)] == []


def call_of(name, function):
    """A signature as the reference writes it, without types or defaults."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    bare = [each.replace(annotation=each.empty, default=each.empty) for each in parameters]
    return f"`{name}{inspect.Signature(bare)}`"


def test_the_reference_has_every_argument():
    methods = {name: each for name, each in vars(powerbandit.Trial).items() if not name.startswith("_")}
    functions = {name: getattr(powerbandit, name) for name in (*FUNCTIONS, "Trial")}
    calls = [call_of(*pair) for pair in (*functions.items(), *methods.items())]
    assert [call for call in calls if call not in API] == []


def test_the_reference_has_each_commands_options():
    def options(start):
        return set(re.findall(r"`(--[\w-]+)", "".join(re.findall(rf"^\| {start}.*", API, re.M))))

    for name, command in typer.main.get_command(app).commands.items():
        groups = re.findall(rf"^\| `{name}\b.*? and those for ([\w ]+) \|", API, re.M)
        listed = options(rf"`{name}\b[A-Z \[\]]*` \|.*--").union(*(options(f"For {group}:") for group in groups))
        assert listed == {flag for each in command.params for flag in each.opts if flag.startswith("--")}, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_reference_has_every_field_and_json_key():
    study, log = small_study(), {"data": DATA / "adaptive.csv", "id": "id", "time": "day"}
    results = {
        "### `design`": powerbandit.closed_form(study),
        "### `plan`": powerbandit.plan(small_study(trial={"participants": 30}), trials=20),
        "### `simulate`": powerbandit.simulate(study, pi_min=0.2, trials=2),
        "### `analyze`": powerbandit.analyze(**log),
        "| `sweep` |": powerbandit.sweep(study, {"pi_min": [0.2]}, trials=2),
        "| `tune` |": powerbandit.tune(study, values=[1], pi_min=0.2, trials=2),
        "| `evaluate` |": powerbandit.evaluate(rule=0.5, **log),
    }
    for start, result in results.items():
        part = API.split("\n## Results")[1].split(f"\n{start}")[1].split("\n#" if start[0] == "#" else "\n")[0]
        listed = {*re.findall(r"`(\w+)`", part), *(f"{name}_se" for name in re.findall(r"`(\w+)` \(SE\)", part))}
        names = {name for name in (*vars(result), *result.to_dict()) if name[0] != "_" and name != "warnings"}
        assert names - listed == set(), start


def test_the_make_targets_and_extras_exist():
    text = "".join(map(text_of, PAGES))
    targets = re.findall(r"^([\w-]+):", text_of(ROOT / "Makefile"), re.M)
    extras = tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
    assert set(re.findall(r"(?:`|\$ )make ([\w-]+)", text)) <= set(targets)
    assert set(",".join(re.findall(r'pip install "\.\[([\w,]+)\]', text)).split(",")) <= set(extras)
    assert [extra for extra in extras if f"`{extra}`" not in text_of(ROOT / "README.md")] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text_of(page)), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def leads(file, anchor):
        target = page.parent / file if file else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text_of(page)) if not leads(*link)] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"{page.name}) |" not in text_of(PAGES[0])] == []


@pytest.mark.slow
@pytest.mark.parametrize("study", sorted(EXAMPLES.glob("*.toml")), ids=lambda study: study.name)
def test_example_studies_are_feasible(study):
    assert 0 < powerbandit.closed_form(study).pi_min < 0.3
