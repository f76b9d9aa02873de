"""Write and read saved results. Pickles go through the same format."""

import contextlib
import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from hocsem._version import __version__
from hocsem.core.arrays import Array
from hocsem.storage import codec, migrations
from hocsem.storage.schema import FORMAT_VERSION

# The writer's compression shrinks nothing by more than about 230 times, and text goes with data.
MAX_RATIO, MAX_TEXT_RATIO, SPARE_BYTES = 250, 30, 2**23
MAX_LENGTH = 2**33


def _write(item: Any, file: IO[bytes], compression: int, rows: bool | None) -> None:
    encode = codec.Encoder(rows)
    state, arrays = encode(item), encode.arrays
    header = {"format": "hocsem", "format_version": FORMAT_VERSION, "written_by": __version__}
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:
        archive.writestr("state.json", json.dumps(header | {"arrays": len(arrays), "state": state}))
        for i, array in enumerate(arrays):
            with archive.open(f"arrays/{i}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


class _TooNew(Exception):
    pass


# The errors that reading a damaged or foreign file can raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ArithmeticError),
    *(ValueError, TypeError, LookupError, AttributeError),
)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read one member, stopping at the size that the archive declares for it."""
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed in a way that hocsem never uses")
    with archive.open(info) as member:
        return member.read(info.file_size)


def _array(content: bytes) -> Array:
    stream, npy = io.BytesIO(content), np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if (
        math.prod(shape) * max(dtype.itemsize, 1) != len(content) - stream.tell()
        or max(shape, default=0) > MAX_LENGTH
    ):
        raise ValueError(f"an array does not hold the {shape} numbers that it declares")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _read(file: IO[bytes]) -> Any:
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(info.file_size for info in archive.infolist())
        text = archive.getinfo("state.json").file_size if "state.json" in archive.namelist() else 0
        if unpacked > SPARE_BYTES + MAX_RATIO * size or text > SPARE_BYTES + MAX_TEXT_RATIO * size:
            raise ValueError(f"its {size:,} bytes would unpack to {unpacked:,}, past the limit")
        header = json.loads(_member(archive, "state.json")) if text else None
        if not isinstance(header, dict) or header.get("format") != "hocsem":
            raise ValueError("it is a zip file of something else")
        version = header["format_version"]
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"its format version is {version!r}")
        if version > FORMAT_VERSION:
            raise _TooNew(
                f"has format version {version}, from a newer hocsem ({header.get('written_by')}); "
                f"this one reads up to version {FORMAT_VERSION}."
            )
        arrays = [_array(_member(archive, f"arrays/{i}.npy")) for i in range(header["arrays"])]
    item = codec.decode(header["state"], arrays, migrations.STEPS[version - 1 :], unpacked)
    if not isinstance(item, Saveable):
        raise ValueError(f"it holds a {type(item).__name__}")
    return item


def load(path: str | os.PathLike[str] | bytes) -> Any:
    """Open a model or a result that ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str, path or bytes
        The file, or its contents.

    Returns
    -------
    object
        What was saved: a model, a fit, responses with their bands, a test or a table.

    Raises
    ------
    ValueError
        If the file is damaged, is not hocsem's, or comes from a newer release.

    See Also
    --------
    HOCSystemResults.save : Write such a file.

    Notes
    -----
    Loading runs no code from the file, and imports nothing that it names.
    Calling ``predict`` or ``forecast`` afterwards evaluates the
    saved formula, so do that only with files you trust.

    Examples
    --------
    >>> import hocsem
    >>> data = hocsem.simulate.supply_demand(5000, 0.2, rng=1)
    >>> res = hocsem.HOCSystem(data).fit().label(signs={"q": {"p": "-"}})
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/market.hocsem")
    ...     again = hocsem.load(f"{folder}/market.hocsem")
    >>> again.params.equals(res.params)
    True
    """
    what = "The input" if isinstance(path, bytes) else repr(os.fspath(path))
    with (
        io.BytesIO(path) if isinstance(path, bytes) else Path(path).expanduser().open("rb") as file
    ):
        try:
            return _read(file)
        except _TooNew as error:
            raise ValueError(f"{what} {error} Upgrade hocsem to open it.") from None
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{what} is not a saved hocsem result, or it is damaged: {cause}"
            ) from error


# Pickles refer to this function, and must do so by its public name.
load.__module__ = "hocsem"


def _keep_access(target: Path, draft: Path) -> None:
    """Before anything is written, give the draft the permissions of the file that it replaces."""
    if target.is_file():
        shutil.copymode(target, draft)
        with contextlib.suppress(OSError, AttributeError):  # not ours to give, or not on Unix
            os.chown(draft, target.stat().st_uid, target.stat().st_gid)


class Saveable:
    """Gives `save` and pickling to the schema's `tag`, built by `_restore` or the class."""

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag:
            codec.record(tag)(cls)

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write this object to a file, which every later release can open.

        If the write fails, any old file is left as it was.

        Parameters
        ----------
        path : str or path
            The file to write. Its folder must exist.
        data : bool, default False
            Also store the rows that a system or factor model used. Without them a result still has
            its summary, tables and predictions, but cannot be labelled anew or run new bootstraps.
            A VAR always keeps its series, since its shocks and forecasts are made of them.

        See Also
        --------
        hocsem.load : Open the file.
        """
        if not isinstance(data, bool | np.bool_):
            raise TypeError(f"data must be True or False, not a {type(data).__name__}.")
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot save: the folder {str(target.parent)!r} does not exist."
            )
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                _keep_access(target, draft)
                _write(self, file, zipfile.ZIP_DEFLATED, bool(data))
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    def __copy__(self) -> "Saveable":
        """It is read-only, so a copy can share what it holds, the caller's frame included."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Saveable":
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle keeps the rows that the model used, so that it works in another process."""
        buffer = io.BytesIO()
        _write(self, buffer, zipfile.ZIP_STORED, None)
        return load, (buffer.getvalue(),)
