"""The split follows what the data say, and stands when they grow."""

import shutil

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

import unrollkit as uk
from tests.data.layouts import centred_fft, coil_images, write_walnuts
from tests.data.writers import body, write_bart, write_dicom_series, write_hdf5
from tests.tiny import tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.marks import values_mark, volume_mark
from unrollkit.data.split import split_volumes
from unrollkit.io.discover import discover
from unrollkit.io.write import write_preview, write_volume

SHARES = {"test": 0.19, "validation": 0.1}


def volume(seed):
    return np.kron(np.random.default_rng(seed).random((2, 4, 4), "f4"), np.ones((4, 4, 4), "f4"))


def write(folder, *names, first=0):
    for seed, name in enumerate(names, first):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{name}.npy", volume(seed))
    return folder


def found(folder, out=None, **data):
    settings = tiny(data={"path": folder, **data})
    data = catalog(settings, out=out)
    if out:
        data.remember(settings, out)
    return data


def sides(split):
    return {name: side for side, names in split.items() for name in names}


def drawn(count, seed, size=1, **shares):
    marks = {f"v{i}": {f"values:{i}", f"subject:{i // size}"} for i in range(count)}
    return split_volumes(marks, SHARES | shares, seed, {}, {}, {})


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_handful_of_subjects_fill_every_side_and_stay_whole(size):
    for seed in range(40):
        count = size * (3 + seed % 5)
        split, notes = drawn(count, seed, size)
        side = sides(split)
        assert all(split.values()) and len(side) == count and not notes
        assert all(side[f"v{i}"] == side[f"v{i - i % size}"] for i in range(count))


def test_with_two_subjects_the_smaller_is_the_test_set():
    for seed in range(10):
        split, notes = drawn(4, seed, size=3)
        assert split["test"] == ["v3"] and len(split["train"]) == 2 and "two groups" in notes[0]


def test_fractions_counts_and_names():
    split = drawn(1000, 0)[0]
    assert 150 < len(split["test"]) < 230 and 70 < len(split["validation"]) < 130
    assert split != drawn(1000, 1)[0]
    assert [len(side) for side in drawn(42, 0, test=8, validation=4)[0].values()] == [30, 4, 8]
    assert drawn(42, 0, validation=("v5",))[0]["validation"] == ["v5"]
    for wrong in ({"test": ("v99",)}, {"test": 41}, {"test": ("v1",), "validation": ("v1",)}):
        with pytest.raises(uk.UnrollkitError, match="v1"):
            drawn(42, 0, **wrong)


def test_among_many_volumes_a_side_depends_on_no_other_volume():
    for seed in range(10):
        assert sides(drawn(60, seed)[0]).items() <= sides(drawn(90, seed)[0]).items()


@pytest.mark.parametrize("shares", [{}, {"test": 1, "validation": 1}])
def test_adding_a_file_moves_no_other_even_among_few(tmp_path, shares):
    folder, splits = write(tmp_path / "data", "m", "n"), [{}]
    for seed, name in enumerate("zaqbyc", 2):
        splits.append(sides(found(write(folder, name, first=seed), tmp_path, **shares).split))
        assert splits[-2].items() < splits[-1].items()
    for name in "byc":
        (folder / f"{name}.npy").unlink()
    assert sides(found(folder, tmp_path, **shares).split) == splits[3]


def test_a_volume_is_known_by_its_values_in_any_container(tmp_path):
    values = body().round()
    np.save(tmp_path / "a.npy", values.astype("f8"))
    nibabel.save(nibabel.Nifti1Image(values.astype("i2")[::-1], np.eye(4)), tmp_path / "b.nii.gz")
    tifffile.imwrite(tmp_path / "c.tif", values.astype("f4"))
    (tmp_path / "c.layout.yaml").write_text("voxel_size: [2, 1, 1]")
    write_dicom_series(tmp_path / "d", values)
    assert [values_mark(source) for source in discover(tmp_path)] == [volume_mark(values)] * 4
    changed = values.copy()
    changed[3, 4, 5] += 1
    assert len({*map(volume_mark, (values, changed, np.roll(values, 2, 1)))}) == 3


def test_scans_are_known_by_their_values(tmp_path):
    one, other = (
        centred_fft(coil_images(n)[0], (2, 3)).swapaxes(0, 1).astype("c8") for n in (0, 1)
    )
    write_hdf5(tmp_path / "a.h5", one)
    write_hdf5(tmp_path / "b.h5", np.stack([one.real, one.imag], -1), note=1)
    write_bart(tmp_path / "c.cfl", one.transpose(2, 3, 0, 1))
    (tmp_path / "c.layout.yaml").write_text("axes: [kx, ky, slice, coil]")
    write_hdf5(tmp_path / "d.h5", other)
    a, b, c, d = map(values_mark, discover(tmp_path))
    assert a == b == c != d
    write_walnuts(tmp_path / "nuts", 1, views=12)
    (scan,), (truth,) = (discover(tmp_path / "nuts" / p) for p in ("", "Walnut1/Reconstructions"))
    assert values_mark(scan) == values_mark(truth)


@pytest.mark.parametrize(
    "train, validation, test",
    [
        ("train", "val", "test"),
        ("a/Training", "a/VALID", "b/Test_set"),
        ("k_train", "k_val", "k_test"),
    ],
)
def test_the_datas_own_folders_are_the_split(tmp_path, train, validation, test):
    folders = {"train": train, "validation": validation, "test": test}
    names = {side: [f"{folder}/deep/{n}" for n in "abc"] for side, folder in folders.items()}
    split = found(write(tmp_path, *sum(names.values(), []))).split
    assert split == {side: [n.replace("/", "-") for n in names[side]] for side in names}


def test_a_side_without_a_folder_is_drawn_from_training(tmp_path):
    split = found(write(tmp_path, "Train/a", "Train/b", "Train/c", "Val/a", "Val/b")).split
    assert split["validation"] == ["Val-a", "Val-b"] and split["test"][0].startswith("Train")
    assert len(found(tmp_path / "Train").split["train"]) == 1


def test_folders_that_share_a_volume_or_a_group_are_refused(tmp_path):
    write(tmp_path, "train/p1_a", "train/p2", "val/p3", "test/p1_b")
    with pytest.raises(uk.UnrollkitError, match=r"test-p1_b \(test\), train-p1_a \(train\)"):
        found(tmp_path, groups="p1*")
    shutil.copy(tmp_path / "train/p2.npy", tmp_path / "test/q.npy")
    with pytest.raises(uk.UnrollkitError, match="test-q .* different sides"):
        found(tmp_path)


def by_subject(folder, modality="cbct"):
    """Whether the first two volumes are on one side under every seed, and the others not."""
    settings = (tiny(modality, data={"path": folder, "seed": seed}) for seed in range(12))
    splits = [[side for _, side in sorted(sides(catalog(s).split).items())] for s in settings]
    return all(s[0] == s[1] for s in splits) and any(s[2] != s[3] for s in splits)


def test_a_bids_subject_stays_together_unless_a_layout_file_denies_it(tmp_path):
    first = [f"sub-01/ses-{n}/anat/sub-01_ses-{n}_T1w" for n in (1, 2)]
    assert by_subject(write(tmp_path, *first, "sub-02_T1w", "sub-03_T1w", "sub-04_T1w"))
    (tmp_path / "sub-01/ses-1/anat/layout.yaml").write_text("subject: false")
    assert not by_subject(tmp_path)


def test_a_dicom_patient_stays_together_and_anonymous_is_no_patient(tmp_path):
    for seed, patient in enumerate(["P7", "P7", "ANONYMOUS", "ANONYMOUS", "P8"]):
        tags = {"PatientID": patient, "StudyInstanceUID": f"1.{seed}"}
        write_dicom_series(tmp_path / f"s{seed}", body((4, 18, 22), seed), **tags)
    assert by_subject(tmp_path) and "P7" not in str(found(tmp_path).seen)


def test_a_fastmri_patient_stays_together(tmp_path):
    for seed, patient in enumerate("aabcd"):
        write_hdf5(
            tmp_path / f"{seed}.h5", centred_fft(coil_images(seed)[0], (2, 3)).swapaxes(0, 1)
        )
        with h5py.File(tmp_path / f"{seed}.h5", "a") as file:
            file.attrs["patient_id"] = patient
    assert by_subject(tmp_path, "mri")


def test_our_own_outputs_are_no_data(tmp_path):
    write(tmp_path, "a", "b", "c")
    write_dicom_series(tmp_path / "d", body())
    before = found(tmp_path).fingerprint
    for name in ("x.nii.gz", "y.tif", "z.npy", "d/x.nii", "more/x.npy"):
        write_volume(tmp_path / name, volume(9), None)
        write_preview(tmp_path / name, volume(9), None)
    write(tmp_path, "runs/cache/scans/1/target", first=8)
    (tmp_path / "runs/cache/scans/1/facts.json").touch()
    assert found(tmp_path).fingerprint == before
    with pytest.raises(uk.UnrollkitError, match="unrollkit wrote it"):
        found(tmp_path / "more")
    (tmp_path / "z.layout.yaml").write_text("ground_truth: true")
    assert "z" in found(tmp_path).items
