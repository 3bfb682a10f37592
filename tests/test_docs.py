"""The manual: its links, its site and its code blocks."""

import operator
import re
import subprocess
import sys

import pytest

import jbeams
from jbeams.fitting._arguments import FILE_KEYS
from jbeams.models._registry import MODELS
from jbeams.study._scenarios import SCENARIOS
from jbeams.study._settings import StudySettings
from tests.manual import PAGES, ROOT, blocks, environment, run_afresh, run_here  # noqa: F401

each_page = pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda p: p.stem)


def test_links_and_make_targets_exist():
    targets = re.search(r"\.PHONY:((?:.*\\\n)*.*)", (ROOT / "Makefile").read_text())[1].split()
    for page in PAGES:
        text = page.read_text()
        assert set(re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE)) <= set(targets)
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / (path or page.name)
            assert linked.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [re.sub("[,']", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.integration
def test_the_site_builds_with_every_public_name_and_setting(tmp_path):
    """The build is strict, so a warning or a broken link fails it."""
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    python, settings = (
        (tmp_path / f"reference/{n}.html").read_text() for n in ("python", "settings")
    )
    for name in jbeams.__all__:
        inner = getattr(getattr(jbeams, name), "__all__", None)
        for public in [f"{name}.{each}" for each in inner] if inner else [name]:
            assert f'id="jbeams.{public}"' in python
            assert operator.attrgetter(public)(jbeams).__doc__
    keys = {*FILE_KEYS, *(f"sim.{key}" for kind in SCENARIOS.values() for key in kind.model_fields)}
    for kind in (StudySettings, *MODELS.values()):
        keys |= {key for key, field in kind.model_fields.items() if not field.exclude}
    assert {key for key in keys if f"<code>{key}</code>" not in settings} == {"selection"}
    assert not re.findall(r"<code>([^<]*)</code></td>\n<td>.*</td>\n<td></td>", settings)
    ideas = (tmp_path / "ideas.html").read_text()
    assert ("<math" in ideas, "$" in re.sub("<script.*?</script>", "", ideas, flags=re.S)) == (
        True,
        False,
    )
    assert not re.search(r"</p>\s*<math", ideas)


@pytest.mark.integration
@each_page
def test_the_blocks_run(page, tmp_path, environment):  # noqa: F811
    run_here(page, tmp_path, environment)


@pytest.mark.parametrize(
    "block", ["sh\njbeams fit beams \\\n  absent.csv", "sh\nfalse\ntrue", "python\nassert False"]
)
def test_a_faulty_block_is_noticed(block, tmp_path):
    (page := tmp_path / "page.md").write_text(f"```{block}\n```")
    with pytest.raises(AssertionError):
        run_here(page, tmp_path, {})


@pytest.mark.slow
@each_page
def test_the_blocks_run_in_fresh_processes(page, tmp_path, environment):  # noqa: F811
    run_afresh(page, tmp_path, environment, sys.executable)
