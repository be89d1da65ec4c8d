import numpy as np
import pytest
from scipy import stats

from voxtrail.analysis.design import design_from_columns, design_from_events
from voxtrail.core.errors import UsageError, VoxtrailError

COLUMNS = [[0.5, -1.25], [1.5, 2.0], [-0.25, 0.0], [3.0, 7.5], [2.0, -4.0]]
CLEAN = "visual\tauditory\n" + "".join(f"{a}\t{b}\n" for a, b in COLUMNS)
EVENTS = "onset\tduration\ttrial_type\n4.5\t10\tface\n21\t0\ttone\n30.25\t6\tface\n"

SAVED_AS = {
    "commas": lambda text: text.replace("\t", ",").encode(),
    "semicolons": lambda text: text.replace("\t", ";").encode(),
    "decimal commas": lambda text: text.replace("\t", ";").replace(".", ",").encode(),
    "tabs and decimal commas": lambda text: text.replace(".", ",").encode(),
    "aligned with spaces": lambda text: text.replace("\t", "    ").encode(),
    "padded": lambda text: text.replace("\t", " , ").encode(),
    "byte-order mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR alone": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n\t\n")).encode(),
    "trailing delimiters": lambda text: text.replace("\n", "\t\t\n").encode(),
    "a title": lambda text: f"Run 1 of the pilot\n\n{text}".encode(),
    "a row of units": lambda text: text.replace("\n", "\n(s)\t-\n", 1).encode(),
    "full-width digits": lambda text: text.replace("5", "\uff15").encode(),
    "a comment": lambda text: f"# made by hand, 2024\n{text}".encode(),
    "a sep line": lambda text: ("sep=;\n" + text.replace("\t", ";")).encode(),
    "quotes": lambda text: ('"' + text.replace("\t", '","').replace("\n", '"\n"')[:-1]).encode(),
    "typeset minus": lambda text: text.replace("-", "−").encode(),
}


@pytest.fixture
def table(tmp_path):
    def write(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_design_reads_the_same_however_it_was_saved(table, form):
    design = design_from_columns(table(SAVED_AS[form](CLEAN)), 5)
    assert (design.names, design.matrix.tolist()) == (("visual", "auditory"), COLUMNS)


@pytest.mark.parametrize("form", SAVED_AS)
def test_events_read_the_same_however_they_were_saved(table, form):
    clean = design_from_events(table(EVENTS), 30, 2.0)
    design = design_from_events(table(SAVED_AS[form](EVENTS)), 30, 2.0)
    assert design.names == ("face", "tone")
    assert np.array_equal(design.matrix, clean.matrix)


@pytest.mark.parametrize(
    ("header", "first_row"), [(",visual,auditory", 0), ('"visual","auditory"', 1)]
)
def test_the_row_numbers_of_pandas_and_r_are_no_regressor(table, header, first_row):
    rows = "".join(f"{n},{a},{b}\n" for n, (a, b) in enumerate(COLUMNS, first_row))
    design = design_from_columns(table(f"{header}\n{rows}"), 5)
    assert (design.names, design.matrix.tolist()) == (("visual", "auditory"), COLUMNS)


@pytest.mark.parametrize("heading", ["finger tapping", "Pilot run\nfinger tapping"])
def test_one_column_with_decimal_commas_is_not_two(table, heading):
    design = design_from_columns(table(f"{heading}\n0,5\n1,5\n-2,25\n0,75\n"), 4)
    assert design.names == ("finger tapping",)
    assert design.matrix.ravel().tolist() == [0.5, 1.5, -2.25, 0.75]


def test_a_design_needs_no_header(table):
    design = design_from_columns(table(CLEAN.split("\n", 1)[1]), 5)
    assert (design.names, design.matrix.tolist()) == (("column1", "column2"), COLUMNS)


def test_a_column_of_ones_is_the_intercept(table):
    design = design_from_columns(table("a,constant\n1,1\n4,1\n2,1\n0,1\n"), 4)
    assert (design.names, design.dof) == (("a",), 2)
    assert [finding.code for finding in design.findings] == ["design-intercept"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a\n1\n2\n", "has 2 rows, but the image has 5 volumes"),
        ("a,b,c\n1,0,2\n2,1,3\n3,0,6\n4,1,7\n7,7,7\n", "c is a linear combination of a and b"),
        (
            "on,off\n1,0\n0,1\n1,0\n1,0\n0,1\n",
            "off is a linear combination of the intercept and on",
        ),
        ("a,b\n1,0\n2,0\n3,0\n4,0\n6,0\n", "b is constant"),
        ("a,b,c,d\n" + "5,2,3,4\n" * 5, "need at least 6 volumes"),
        (CLEAN.replace("auditory", "visual"), "2 columns are named visual"),
        (CLEAN.replace("7.5", "seven"), "line 5, column auditory: 'seven' is not a number"),
        (CLEAN.replace("0.5\t-1.25", "NA\tNA"), "line 2, column visual: 'NA' is not a number"),
        (CLEAN.replace("3.0", "#DIV/0!"), "line 5, column visual"),
        (CLEAN.replace("\t7.5", ""), "line 5, column auditory: the empty cell"),
        (CLEAN.replace("7.5", "1e999"), "is not a number"),
        (CLEAN.replace("7.5", "7,500"), "other numbers have a decimal point"),
        ("a\tb\n1\t1,200\n2\t0\n3\t5\n4\t1\n6\t2\n", "decimal comma or a thousands mark"),
        (CLEAN.replace("7.5", "7.5\t9"), "line 5: there are 3 cells under 2 headings"),
        (EVENTS, "lists events"),
        ("", "no rows of numbers"),
        ("a\tb\n", "no rows of numbers"),
        (b"PK\x03\x04...", "Save the sheet as CSV"),
        (b"\x1f\x8b\x08\x00\x00", "not a text table"),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(table, content, cause):
    path = table(content)
    with pytest.raises(VoxtrailError) as refusal:
        design_from_columns(path, 5)
    assert cause in str(refusal.value)
    assert str(path) in str(refusal.value)


def test_a_missing_table_is_wrong_usage(tmp_path):
    with pytest.raises(UsageError, match="no such file"):
        design_from_columns(tmp_path / "none.tsv", 5)


def test_events_are_convolved_with_the_gamma_response_at_the_middle_of_each_volume(table):
    step = 0.001
    seconds = np.arange(0, 60, step)
    response = stats.gamma.pdf(seconds, 4, scale=1.5)
    shown = seconds[
        ((seconds >= 4.5) & (seconds < 14.5)) | ((seconds >= 30.25) & (seconds < 36.25))
    ]
    middles = np.arange(1, 60, 2)
    face = [np.interp(t - shown, seconds, response, left=0).sum() * step for t in middles]
    tone = stats.gamma.pdf(middles - 21, 4, scale=1.5)
    design = design_from_events(table(EVENTS), 30, 2.0)
    np.testing.assert_allclose(design.matrix, np.column_stack([face, tone]), atol=1e-3)


def test_event_headings_and_trial_types_may_have_any_letter_case(table):
    typed = "Trial Type,ONSET (s),Duration\nface,4.5,10\ntone,21,0\nFACE,30.25,6\n"
    design = design_from_events(table(typed), 30, 2.0)
    assert np.array_equal(design.matrix, design_from_events(table(EVENTS), 30, 2.0).matrix)


def test_modulation_scales_an_event(table):
    plain = design_from_events(table("onset,duration\n4,5\n"), 20, 2.0)
    scaled = design_from_events(table("onset,duration,modulation\n4,5,-3\n"), 20, 2.0)
    np.testing.assert_allclose(scaled.matrix, -3 * plain.matrix)


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (EVENTS + "90\t2\tface\n", "events-after-run"),
        (EVENTS + "40\t2\tFace.\n", "events-spelling"),
        (EVENTS + "40\t2\tn/a\n", "events-left-out"),
        ("onset\tduration\tcondition\n4\t5\ta\n20\t5\tb\n", "events-one-condition"),
    ],
)
def test_events_that_are_not_modelled_as_listed_give_a_warning(table, content, code):
    findings = design_from_events(table(content), 30, 2.0).findings
    assert [finding.code for finding in findings if finding.severity == "warning"] == [code]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN, "no onset column"),
        (EVENTS.replace("\t10\t", "\t-10\t"), "line 2, column duration: '-10' is a negative"),
        (EVENTS.replace("\t10\t", "\tn/a\t"), "Write 0 for a brief event"),
        (EVENTS.replace("21", "21000"), "onsets are in seconds"),
        ("onset,duration,trial_type\n1,2,n/a\n", "no event has"),
    ],
)
def test_bad_events_are_refused_with_their_cause(table, content, cause):
    with pytest.raises(VoxtrailError, match=cause):
        design_from_events(table(content), 30, 2.0)
