"""Write and read saved results. Pickles go through the same format."""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from hocsem._version import __version__
from hocsem.storage import codec, migrations
from hocsem.storage.schema import FORMAT_VERSION


def _write(item: Any, file: IO[bytes], compression: int) -> None:
    encode = codec.Encoder()
    state, arrays = encode(item), encode.arrays
    header = {"format": "hocsem", "format_version": FORMAT_VERSION, "written_by": __version__}
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:
        archive.writestr("state.json", json.dumps(header | {"arrays": len(arrays), "state": state}))
        for i, array in enumerate(arrays):
            with archive.open(f"arrays/{i}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str] | bytes) -> Any:
    """Open a result written by ``save``.

    Parameters
    ----------
    path : path, or the bytes of such a file

    Returns
    -------
    The saved result, of whatever kind it was.

    Notes
    -----
    Loading runs no code from the file. Calling ``predict`` or ``forecast`` afterwards evaluates
    the saved formula, so do that only with files you trust.
    """
    what = "The input" if isinstance(path, bytes) else repr(os.fspath(path))
    source = io.BytesIO(path) if isinstance(path, bytes) else Path(path).expanduser()
    try:
        with zipfile.ZipFile(source) as archive:
            header = json.loads(archive.read("state.json"))
            if header["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{what} has format version {header['format_version']}, from a newer hocsem "
                    f"({header['written_by']}); this one reads up to version {FORMAT_VERSION}. "
                    "Upgrade hocsem to open it."
                )
            members = (archive.read(f"arrays/{i}.npy") for i in range(header["arrays"]))
            arrays = [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
    except (zipfile.BadZipFile, zlib.error, KeyError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{what} is not a saved hocsem result, or it is damaged: {error}"
        ) from error
    return codec.decode(header["state"], arrays, migrations.STEPS[header["format_version"] - 1 :])


# Pickles refer to this function, and must do so by its public name.
load.__module__ = "hocsem"


class Saveable:
    """Gives `save` and pickling to the schema's `tag`, built by `_restore` or the class."""

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag:
            codec.record(tag, getattr(cls, "_restore", None))(cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to a file that ``hocsem.load`` opens. The file is replaced whole or not at all."""
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot save: the folder {str(target.parent)!r} does not exist."
            )
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                _write(self, file, zipfile.ZIP_DEFLATED)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        buffer = io.BytesIO()
        _write(self, buffer, zipfile.ZIP_STORED)
        return load, (buffer.getvalue(),)
