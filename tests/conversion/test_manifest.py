import csv
import io
from concurrent.futures import ThreadPoolExecutor

import pytest

import voxtrail
from converted import convert
from phantoms import Phantom
from voxtrail.conversion.manifest import read_reviews, record_review


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig"), newline="")))


@pytest.fixture
def batch(tmp_path):
    datasets = Phantom(tags={"PatientName": "=Formula^Synthetic"}).classic()
    (output,) = convert(datasets, tmp_path, manifest=tmp_path / "m.csv", verify=True)
    return tmp_path / "m.csv", output.path


def test_each_run_appends_rows_that_link_source_subject_output_and_verdict(tmp_path, batch):
    manifest, output = batch
    voxtrail.convert(tmp_path / "in", tmp_path / "out", manifest=manifest)
    first, second = rows_of(manifest)
    assert (first["source"], first["output"]) == (str(tmp_path / "in"), str(output))
    assert (first["subject"], first["verdict"]) == ("'=Formula^Synthetic", "exact")
    assert (second["status"], "CONFIDENTIAL" in second["notice"]) == ("unchanged", True)


@pytest.mark.parametrize(
    ("delimiter", "encoding"), [(";", "cp1252"), ("\t", "utf-16"), (",", "utf-8")]
)
def test_a_manifest_that_a_spreadsheet_saved_keeps_its_added_column(batch, delimiter, encoding):
    manifest, output = batch
    (row,) = rows_of(manifest)
    with manifest.open("w", encoding=encoding, newline="") as file:
        lines = [[*map(str.title, row), "Größe"], [], [*row.values(), "1,5"]]
        csv.writer(file, delimiter=delimiter).writerows(lines)
    record_review(manifest, output, False, "-motion;\nsee slice 3")
    assert read_reviews(manifest) == {output: (False, "-motion;\nsee slice 3")}
    assert [(row["Größe"], row["verdict"]) for row in rows_of(manifest)] == [("1,5", "exact")]


def test_writers_at_the_same_time_lose_no_row(batch, tmp_path):
    manifest, _ = batch
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(lambda n: record_review(manifest, tmp_path / f"{n}.nii", True, ""), range(12))
        )
    assert len(read_reviews(manifest)) == 12


def test_another_file_is_refused_before_anything_is_written(tmp_path):
    (tmp_path / "m.csv").write_text("name,age\n")
    with pytest.raises(voxtrail.VoxtrailError, match="not a manifest"):
        convert(Phantom().classic(), tmp_path, manifest=tmp_path / "m.csv")
    assert (tmp_path / "m.csv").read_text() == "name,age\n"
    assert not (tmp_path / "out").exists()
