"""A FITS file, checked for damage and read piece by piece, never whole."""

import gzip
import hashlib
import shutil
import tempfile
import warnings
import weakref
import zlib
from functools import cached_property, lru_cache
from io import BufferedReader
from pathlib import Path

import numpy as np
from astropy.io import fits

from kernel_stage.base import Array, KernelPhaseError

_GZIP_MAGIC = b"\x1f\x8b"
_SMALL_FRAME = 128 * 128  # pixels: cheaper to read whole than row by row


class FitsFile:
    """Headers, and pixels on demand. No file handle stays open."""

    # Plain planes are read by offset, which for a stamp of a long cube is 9 times faster than
    # astropy's `section` at its best. Compressed and scaled planes need `section`.

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._plain = self._unzipped()
            self.headers, self._spans = self._index()
        except FileNotFoundError:
            raise KernelPhaseError(f"{path}: there is no such file. Check the path.") from None
        except (OSError, EOFError, ValueError, TypeError, zlib.error, fits.VerifyError) as error:
            cause = str(error).split(". ")[0].strip().rstrip(".")
            raise KernelPhaseError(
                f"{path}: cannot be read as FITS ({cause}). Check the file, or fetch it again."
            ) from None

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """Integrations, rows and columns of SCI."""
        frames, rows, columns = (1, *self.plane_shape("SCI"))[-3:]
        return frames, rows, columns

    def plane_shape(self, plane: str) -> tuple[int, ...]:
        """An extension's shape in numpy's order; empty if there is none."""
        header = self.headers.get(plane, {})
        prefix = "ZNAXIS" if "ZNAXIS" in header else "NAXIS"
        return tuple(header[f"{prefix}{axis}"] for axis in range(header.get(prefix, 0), 0, -1))

    def read(self, plane: str, frames: slice, rows: slice, columns: slice) -> Array | None:
        """A three-dimensional block of a plane, or None if it is absent or of another shape."""
        shape = self.plane_shape(plane)
        if shape not in (self.shape, self.shape[1:]):
            return None
        with self._plain.open("rb") as file:
            if "ZNAXIS" in self.headers[plane] or self.headers[plane].get("BSCALE", 1) != 1:
                section = fits.open(file, memmap=False)[plane].section
                block = section[(frames, rows, columns)[-len(shape) :]]
            else:
                first, stop, _ = frames.indices(self.shape[0]) if len(shape) == 3 else (0, 1, 1)
                spans = self._spans_of(range(first, stop), rows)
                block = self._values(file, plane, spans).reshape(stop - first, -1, shape[-1])
                block = block[:, rows, columns] if self._small else block[:, :, columns]
        count = len(range(*frames.indices(self.shape[0])))
        return np.broadcast_to(block, (count, *block.shape[-2:]))

    def raw(self, name: str) -> bytes | None:
        """The bytes of an extension's data."""
        if name not in self._spans:
            return None
        start, length = self._spans[name]
        with self._plain.open("rb") as file:
            file.seek(start)
            return file.read(length)

    def checksum(self) -> str:
        """SHA-256 of the file as it is on disk."""
        return file_checksum(self.path)

    @property
    def _small(self) -> bool:
        return self.shape[1] * self.shape[2] <= _SMALL_FRAME

    def _spans_of(self, frames: range, rows: slice) -> list[tuple[int, int]]:
        """(first value, number of values) of each run to read."""
        _, height, width = self.shape
        if self._small:
            return [(frames.start * height * width, len(frames) * height * width)]
        top, bottom, _ = rows.indices(height)
        return [((frame * height + top) * width, (bottom - top) * width) for frame in frames]

    def _values(self, file: BufferedReader, plane: str, spans: list[tuple[int, int]]) -> Array:
        header = self.headers[plane]
        bits, zero = header["BITPIX"], header.get("BZERO", 0)
        kind = "f" if bits < 0 else "u" if bits == 8 else "i"
        values = np.empty((len(spans), spans[0][1]), f">{kind}{abs(bits) // 8}")
        for run, (first, _) in zip(values, spans, strict=True):
            file.seek(self._spans[plane][0] + first * values.itemsize)
            if file.readinto(run.view(np.uint8).data) != run.nbytes:
                raise KernelPhaseError(f"{self.path}: was cut short while it was being read.")
        if kind == "i" and zero == 2 ** (bits - 1):  # how FITS stores unsigned integers
            return values.view(f">u{bits // 8}") ^ np.array(zero, f"u{bits // 8}")
        return values.astype(float) + zero if zero else values

    def _unzipped(self) -> Path:
        """Seeking in a gzipped file means reading it again, so it is unpacked once."""
        with self.path.open("rb") as file:
            if file.read(2) != _GZIP_MAGIC:
                return self.path
        folder = tempfile.mkdtemp(prefix="kernel-stage-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        plain = Path(folder) / "unzipped.fits"
        with gzip.open(self.path) as source, plain.open("wb") as sink:
            shutil.copyfileobj(source, sink)
        return plain

    def _index(self) -> tuple[dict[str, fits.Header], dict[str, tuple[int, int]]]:
        headers, spans = {}, {}
        with warnings.catch_warnings(record=True) as complaints, self._plain.open("rb") as file:
            warnings.simplefilter("always")
            size = self._plain.stat().st_size
            for hdu in fits.open(file, memmap=False, disable_image_compression=True):
                if hdu.name not in headers:
                    headers[hdu.name] = hdu.header
                    spans[hdu.name] = (hdu.fileinfo()["datLoc"], hdu.size)
        cut_in_header = any("Error validating header" in str(c.message) for c in complaints)
        if cut_in_header or any(start + length > size for start, length in spans.values()):
            raise OSError("it is truncated")
        return headers, spans


def file_checksum(path: Path) -> str:
    """SHA-256 of a file, computed once however many of its stars are analysed."""
    status = path.stat()
    return _checksum(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=1024)
def _checksum(path: Path, *_identity: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
