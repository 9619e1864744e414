"""However the traces are laid out in the file, they give the same survey."""

import numpy as np
import pytest
from formats.trace_files import (
    REVISION_2,
    assert_is_the_line,
    edit,
    line,
    read,
    record,
    segy,
    times,
    unix,
)

from dolfin_relax.errors import InputError

LINE = line()
UNEVEN = line(each_shot=[{"count": 200}, {"count": 220}, {"count": 180}])
THRICE = [t | {9: t[9] + 3 * repeat} for repeat in range(3) for t in LINE]
END = record("((SEG: EndText))")
PRIVATE = {(1, "232s"): bytes(range(232)), (233, "8s"): b"VENDOR01"}
NAMED = {(233, "8s"): b"SEG00001"}

LAYOUTS = {
    "no count in the binary header": (LINE, {3221: 0}, {}),
    "a wrong count in the binary header": (LINE, {3221: 199}, {}),
    "a count that takes two traces for one": (LINE, {3221: 460}, {}),
    "no counts in the traces": (edit(LINE, {115: 0}), {3221: 200}, {}),
    "stale counts in the traces": (edit(LINE, {115: 460}), {3221: 200, 3503: 1}, {}),
    "junk counts in the traces": (edit(LINE, lambda t: {115: 7 * t[13]}), {3221: 200}, {}),
    "lengths whose mean is the stated one": (UNEVEN, {}, {}),
    "a long count": (edit(LINE, {115: 0}), REVISION_2 | {3269: 200}, {}),
    "counted text": (LINE, {3505: 2}, {"before": record("NOTES") + bytes(3200)}),
    "uncounted text": (UNEVEN, {3505: -1}, {"before": record("((A: B))", "ascii") + END}),
    "a junk count of text that skips whole traces": (THRICE, {3505: 13}, {}),
    "an offset to the first trace": (LINE, REVISION_2 | {3521: 3700}, {"before": bytes(100)}),
    "extra headers of 2.0": (edit(LINE, {"extra": [PRIVATE]}), REVISION_2 | {(3507, "i"): 1}, {}),
    "extra headers of 2.1": (
        edit(UNEVEN, {"extra": [NAMED, PRIVATE]}),
        REVISION_2 | {3502: 1, 3507: 2, 3509: 1},
        {},
    ),
    "a varying number of extra headers": (
        edit(LINE, lambda t: {"extra": [NAMED | {157: 1 + t[13] % 2}] + [PRIVATE] * (t[13] % 2)}),
        REVISION_2 | {3502: 1, 3507: 2},
        {},
    ),
    "a counted trailer": (UNEVEN, REVISION_2 | {3529: 2}, {"after": bytes(6400)}),
    "an uncounted trailer": (LINE, REVISION_2 | {3529: -1}, {"after": record("NOTES") + END}),
    "junk where revision 2 has fields": (LINE, {3269: 77, 3273: 5.5, 3507: 3, 3529: 1}, {}),
    "junk in the fields of revision 2": (LINE, REVISION_2 | {3507: 9, 3521: 4000, 3529: 1}, {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, caplog, order, name):
    traces, binary, around = LAYOUTS[name]
    caplog.set_level("INFO")
    assert_is_the_line(read(tmp_path, segy(traces, binary, order, **around)))
    assert f" {len(traces)} traces of" in caplog.text


def test_a_tape_label(tmp_path):
    assert_is_the_line(read(tmp_path, b"   1SY1.0RECORD".ljust(128) + segy(LINE)))


def test_bytes_swapped_in_pairs(tmp_path):
    content = segy(LINE, REVISION_2)
    swapped = np.frombuffer(content[3200:], "u2").byteswap().tobytes()
    assert_is_the_line(read(tmp_path, content[:3200] + swapped))


@pytest.mark.parametrize("traces", [LINE, UNEVEN, line(count=257)], ids=["even", "uneven", "257"])
def test_seismic_unix_has_its_own_last_bytes(tmp_path, order, traces):
    own = {109: 0, 205: 5, 209: 2, 215: 10, (181, "f"): 0.004}
    assert_is_the_line(read(tmp_path, unix(edit(traces, own), order)))


def test_a_file_for_each_shot_in_any_format(tmp_path):
    first, second, third = (edit(UNEVEN[start : start + 6], {9: 0}) for start in (0, 6, 12))
    assert_is_the_line(read(tmp_path, segy(first), unix(second, "<"), segy(third, code=1)))


@pytest.mark.parametrize(("code", "bits"), [(2, 30), (3, 15), (7, 22), (9, 40)])
def test_integers_have_a_weight(tmp_path, order, code, bits):
    def weigh(trace):
        weight = bits - trace[13] % 2
        return {169: weight} | times(2.0**weight)(trace)

    assert_is_the_line(read(tmp_path, segy(edit(LINE, weigh), order=order, code=code)))


@pytest.mark.parametrize(("code", "label", "name"), [(5, 1, "ieee"), (1, 5, "ibm")])
def test_floats_under_the_wrong_label(tmp_path, order, code, label, name):
    content = segy(LINE, {3225: label}, order, code)
    with pytest.raises(InputError, match=f"look like {name.upper()} .*--sample-format"):
        read(tmp_path, content)
    assert_is_the_line(read(tmp_path, content, sample_format=name))


def test_ibm_floats_need_not_be_normalised(tmp_path):
    def fixed_exponent(trace):
        words = 0x40000000 + np.abs(2**24 * trace["samples"]) - 2**31 * (trace["samples"] < 0)
        return {"samples": words}

    assert_is_the_line(read(tmp_path, segy(edit(LINE, fixed_exponent), {3225: 1}, code=2)))


@pytest.mark.parametrize(
    ("traces", "binary", "message", "settings"),
    [
        (edit(LINE, {115: 0}), {}, "--sample-count", {"sample_count": 200}),
        (LINE, {3225: 0}, "--sample-format", {"sample_format": "ieee"}),
        (LINE, {3225: 4}, "fixed point with gain", {"sample_format": "ieee"}),
    ],
)
def test_settings_supply_the_layout(tmp_path, traces, binary, message, settings):
    with pytest.raises(InputError, match=message):
        read(tmp_path, segy(traces, binary))
    assert_is_the_line(read(tmp_path, segy(traces, binary), **settings))


def test_missing_traces_are_noticed(tmp_path, caplog):
    read(tmp_path, segy(LINE, REVISION_2 | {3513: 24}))
    assert "count 24 traces, but there are 18" in caplog.text
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, segy(UNEVEN)[:-40])
