"""Images in the format that their name says."""

from pathlib import Path

from multitof.errors import InputError, naming
from multitof.geometry.affine import Volume, placed
from multitof.geometry.grid import Image
from multitof.io.dicom import is_dicom, read_dicom
from multitof.io.dicom_series import is_series_name, write_series
from multitof.io.interfile.image import read_interfile_image, write_interfile_image
from multitof.io.metaimage import METAIMAGE_SUFFIXES, read_metaimage
from multitof.io.nifti import read_nibabel, write_nifti
from multitof.support.atomic import PathLike

IMAGE_SUFFIXES = (".hv", ".nii", ".nii.gz", ".dcm")


def image_suffix(path: PathLike) -> str:
    for suffix in IMAGE_SUFFIXES:
        if Path(path).name.lower().endswith(suffix):
            return suffix
    raise InputError(f"{path}: the name of an image must end in {', '.join(IMAGE_SUFFIXES)}")


def beside(path: PathLike, ending: str) -> Path:
    """The name of a file that goes with an image: `ending` in place of the image's suffix."""
    return Path(path).with_name(Path(path).name[: -len(image_suffix(path))] + ending)


def load_image(path: PathLike, *, patient_position: str | None = None) -> Image:
    """Read an image onto the scanner's axes.

    Args:
        path: NIfTI (.nii, .nii.gz), MetaImage (.mhd, .mha), STIR Interfile (.hv), or DICOM as a folder or one file.
            One that lies at an angle is interpolated.
        patient_position: How the patient lay, or `"GATE"`. By default it is the file's own. If that has none, it is
            `"HFS"`, or `"GATE"` for MetaImage, until the image is used with a scan, and then the scan's.
    """
    with naming(path):
        return placed(read_volume(Path(path), ("PT", "MR", "CT"), patient_position), patient_position)


def read_volume(path: Path, modalities: tuple[str, ...], patient_position: str | None) -> Volume:
    """In any format. Of DICOM, only these `modalities` count."""
    if is_dicom(path) or is_series_name(path):
        return read_dicom(path, modalities, patient_position)
    if path.suffix.lower() in METAIMAGE_SUFFIXES:
        return read_metaimage(path)
    return read_interfile_image(path) if image_suffix(path) == ".hv" else read_nibabel(path)


def save_image(path: PathLike, image: Image) -> None:
    """Write an image, atomically.

    Args:
        path: Its suffix picks NIfTI (.nii, .nii.gz), STIR Interfile (.hv) or a folder of DICOM slices (.dcm).
        image: What to write.
    """
    if is_series_name(path):
        write_series(path, image.values, image.grid)
    elif image_suffix(path) == ".hv":
        write_interfile_image(path, image)
    else:
        write_nifti(path, image.values, image.grid)
