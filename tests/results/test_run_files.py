import copy
import json
import random
from pathlib import Path

import pytest

import cgpo_framework as cgpo
from cgpo_framework.results.runfile.document import decode
from cgpo_framework.results.runfile.migrations import FORMAT_VERSION
from tests.support.problems import pumps

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("run-v*.json"))


def holds_all_of(new, old):
    if isinstance(old, dict):
        return all(holds_all_of(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.name)
def test_a_released_file_opens_whole(path):
    result = cgpo.load_run(path)
    saved, now = json.loads(path.read_text()), result.to_dict()
    assert holds_all_of(now, {**saved, "format_version": FORMAT_VERSION})
    assert cgpo.load_run(path).to_dict() == decode(now, "memory", cgpo.Result).to_dict()
    assert cgpo.verify(result).verdict == "confirmed"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
def test_there_is_a_fixture_for_each_earlier_version(version):
    assert any(path.name.startswith(f"run-v{version}") for path in FIXTURES)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.name)
def test_a_released_file_resumes_with_its_bound(path):
    saved = cgpo.load_run(path)
    if saved.template is None:
        assert cgpo.certify(from_run=saved).upper_bound == pytest.approx(saved.upper_bound)
    else:
        resumed = cgpo.solve(resume=path, stop=["iterations=1"], prefer="bound")
        assert resumed.upper_bound <= saved.upper_bound
        assert any("Resumed with" in note for note in resumed.notes)


def test_a_version_1_file_of_a_class_with_a_quota_is_still_of_that_class():
    resumed = cgpo.solve(pumps, "PWS1-C", resume=FIXTURES[0].with_name("run-v1-quota.json"))
    assert any("Resumed with" in note for note in resumed.notes)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "not a CGPO run file"),
        (lambda text: '{"name": "package"}', "not a CGPO run file"),
        (lambda text: "[" * 100_000, "not a CGPO run file"),
        (lambda text: text.replace('"format_version": ', '"format_version": 9'), "newer.*Upgrade"),
        (lambda text: text.replace('"coverage"', '"cover"'), "damaged"),
        (lambda text: text.replace('"upper_bound": ', '"upper_bound": NaN, "x": ', 1), "NaN"),
    ],
)
def test_a_bad_file_gets_a_clear_message(inventory_run, tmp_path, change, words):
    (tmp_path / "run.json").write_text(change(json.dumps(inventory_run.to_dict())))
    with pytest.raises(cgpo.InputError, match=words):
        cgpo.load_run(tmp_path / "run.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_a_windows_shell_saved_opens(inventory_run, tmp_path, encoding):
    (tmp_path / "run.json").write_text(
        json.dumps(inventory_run.to_dict(), indent=1), encoding, newline="\r\n"
    )
    assert cgpo.load_run(tmp_path / "run.json").to_dict() == inventory_run.to_dict()


def places(value):
    for key in (
        range(min(len(value), 3))
        if isinstance(value, list)
        else value
        if isinstance(value, dict)
        else ()
    ):
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.name)
def test_fuzzed_files_open_or_are_refused(path, tmp_path):
    original, rng = json.loads(path.read_text()), random.Random(0)
    code = f"__import__('os').mkdir({str(tmp_path / 'ran')!r})"
    junk = [
        None,
        True,
        -1,
        0,
        2,
        10**400,
        1e308,
        0.5,
        "",
        "x",
        code,
        [],
        {},
        [[]],
        [code],
        ["const", code],
        {"a": 1},
    ]
    opened = 0
    for _ in range(700):
        document = copy.deepcopy(original)
        parent, key = rng.choice(list(places(document)))
        if rng.random() < 0.15:
            del parent[key]
        else:
            parent[key] = rng.choice(junk)
        try:
            result = decode(document, "fuzz", cgpo.Result)
            opened += bool(
                cgpo.export(result) and result._repr_html_() and json.dumps(result.to_dict())
            )
        except cgpo.InputError:
            pass
    assert 50 < opened < 650
    assert not (tmp_path / "ran").exists()
