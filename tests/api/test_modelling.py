import nibabel as nib
import numpy as np
import pytest
from PIL import Image as Pillow
from scipy import stats

import voxtrail

AFFINE = np.array([[0, 2.0, 0, -9], [-3, 0, 0, 4], [0, 0, 4, 7], [0, 0, 0, 1]])
VOLUMES = 40
ACTIVE = (3, 1, 2)


@pytest.fixture
def study(tmp_path):
    """A run with a TR of 2 s, in which one voxel answers two blocks."""
    seconds = np.arange(VOLUMES) * 2.0 + 1
    edges = [stats.gamma.cdf(seconds - edge, 4, scale=1.5) for edge in (10, 25, 50, 65)]
    response = edges[0] - edges[1] + edges[2] - edges[3]
    values = np.random.default_rng(2).normal(500, 1, (5, 4, 3, VOLUMES))
    values[ACTIVE] += 20 * response
    run = nib.Nifti1Image(values.astype(np.float32), AFFINE)
    run.header.set_zooms((3, 2, 4, 2))
    run.header.set_xyzt_units("mm", "sec")
    run.to_filename(tmp_path / "bold.nii")
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n10\t15\ttap\n50\t15\ttap\n")
    np.savetxt(tmp_path / "design.tsv", response, header="tap", comments="")
    return tmp_path


def fit(cli, study, *options):
    table = () if "--events" in options else ("--design", study / "design.tsv")
    return cli("glm", study / "bold.nii", *table, "-o", study / "out", *options)


def test_events_and_their_convolved_design_give_the_same_maps(study):
    by_events = voxtrail.glm(study / "bold.nii", events=study / "events.tsv")
    by_design = voxtrail.glm(voxtrail.load(study / "bold.nii"), design=study / "design.tsv")
    np.testing.assert_allclose(by_events.t["tap"].data, by_design.t["tap"].data, atol=1e-4)
    assert np.argwhere(by_events.z["tap"].data > 5).tolist() == [list(ACTIVE)]
    assert (by_events.dof, by_events.paths) == (38, ())


def test_maps_are_written_in_place_with_their_intent_and_trail(cli, study):
    source = voxtrail.load(study / "bold.nii")
    voxtrail.save(source, study / "bold.nii.gz")
    done = cli("glm", study / "bold.nii.gz", "--design", study / "design.tsv", "-o", study / "out")
    assert done.status == 0
    assert "3 1 2" in done.out
    intents = {"t_tap": ("t test", (38,)), "z_tap": ("z score", ()), "F": ("f test", (1, 38))}
    for name, intent in intents.items():
        written = nib.load(study / "out" / f"{name}.nii.gz")
        assert written.header.get_intent()[:2] == intent
        np.testing.assert_allclose(written.affine, AFFINE)
    before = [entry.call for entry in voxtrail.load(study / "bold.nii.gz").trail]
    after = [entry.call for entry in voxtrail.load(study / "out" / "F.nii.gz").trail]
    step = next(n for n, call in enumerate(after) if call.startswith("glm("))
    assert after[:step] == before
    with Pillow.open(study / "out" / "design.png") as plot:
        assert np.ptp(np.asarray(plot).astype(int), axis=2).max() > 100  # a trace, in colour


def test_a_second_run_changes_nothing_and_another_model_needs_overwrite(cli, study):
    def files():
        return {path.name: path.stat().st_ino for path in (study / "out").iterdir()}

    fit(cli, study)
    first = files()
    assert (fit(cli, study).status, files()) == (0, first)
    np.savetxt(study / "design.tsv", np.arange(VOLUMES), header="drift", comments="")
    refused = fit(cli, study)
    assert (refused.status, files()) == (1, first)
    assert "F.nii.gz" in refused.err
    assert fit(cli, study, "--overwrite").status == 0
    assert files()["F.nii.gz"] != first["F.nii.gz"]


def test_a_map_never_replaces_the_run(study):
    nib.load(study / "bold.nii").to_filename(study / "F.nii.gz")
    with pytest.raises(voxtrail.VoxtrailError, match="replace this source"):
        voxtrail.glm(study / "F.nii.gz", design=study / "design.tsv", output=study, overwrite=True)
    assert nib.load(study / "F.nii.gz").ndim == 4


def test_any_column_name_gives_its_own_file_inside_the_folder(study):
    names = ["../../up", "a/b", "a:b", "Go", "go", "???", "視覚", "x" * 400]
    matrix = np.random.default_rng(3).normal(size=(VOLUMES, len(names)))
    header = "\t".join(names)
    np.savetxt(study / "d.tsv", matrix, delimiter="\t", header=header, comments="", encoding="utf8")
    model = voxtrail.glm(study / "bold.nii", design=study / "d.tsv", output=study / "out")
    assert list(model.t) == names
    assert set(model.paths) == set((study / "out").iterdir())
    assert len({path.name.casefold() for path in model.paths}) == 2 * len(names) + 2


def test_a_repetition_time_that_contradicts_the_image_gives_a_warning(cli, study):
    done = fit(cli, study, "--events", study / "events.tsv", "--tr", "2.5")
    assert done.status == 0
    assert "model-repetition-time-differs" in done.err


@pytest.mark.parametrize("tr", ["0", "-2", "2000", "nan"])
def test_an_impossible_repetition_time_is_wrong_usage(cli, study, tr):
    assert fit(cli, study, "--tr", tr).status == 2


@pytest.mark.parametrize(
    ("shape", "cause"), [((4, 4, 4), "single volume"), ((4, 4, 4, 9), "no usable repetition time")]
)
def test_an_image_that_cannot_be_modelled_is_refused(study, shape, cause):
    with pytest.raises(voxtrail.VoxtrailError, match=cause):
        voxtrail.glm(voxtrail.Image(np.ones(shape)), events=study / "events.tsv")


@pytest.fixture(scope="module")
def paper_model(corpus):
    run = corpus / "paper/nifti/filtered_func_data.nii.gz"
    return voxtrail.glm(run, design=corpus / "paper/glm/design.tsv")


def test_t_and_f_equal_those_of_r(paper_model, corpus):
    maps = {
        "t_visual": paper_model.t["visual"],
        "t_auditory": paper_model.t["auditory"],
        "F": paper_model.F,
    }
    for name, ours in maps.items():
        theirs = nib.load(corpus / f"paper/glm/{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(ours.data, theirs, rtol=0, atol=0.001)


def test_the_papers_mask_the_degrees_of_freedom_and_the_peak_of_f(paper_model):
    assert (np.isfinite(paper_model.F.data).sum(), paper_model.dof) == (17547, 61)
    assert np.nanmax(paper_model.F.data) == pytest.approx(120.8614, abs=1e-4)
    assert paper_model.F.affine is None


@pytest.mark.parametrize(
    ("name", "peak", "voxel", "above_5"),
    [("visual", 12.22468, (34, 9, 9), 198), ("auditory", 15.535, (47, 27, 8), 244)],
)
def test_each_stimulus_peaks_in_its_cortex(paper_model, name, peak, voxel, above_5):
    t = paper_model.t[name].data
    assert t[voxel] == np.nanmax(t) == pytest.approx(peak, abs=1e-4)
    assert (paper_model.z[name].data > 5).sum() == above_5


def test_the_papers_run_has_no_repetition_time_to_place_events_with(corpus, study):
    run = corpus / "paper/nifti/filtered_func_data.nii.gz"
    with pytest.raises(voxtrail.VoxtrailError, match="--tr"):
        voxtrail.glm(run, events=study / "events.tsv")
