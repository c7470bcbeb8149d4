"""Where output goes. A file is replaced only once its successor is complete."""

import contextlib
import errno
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from diffcb.schema.errors import InputError


def check_writable(output: Path) -> None:
    """Raise `InputError` now, and not after the work, if `output` cannot be written."""
    with write_errors(output):
        if output.is_dir():
            raise InputError(str(output), "is a directory; name a file in it")
        if output.exists() and not os.access(output, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        if not _is_device(output):
            trial = _beside(output)
            trial.touch(exist_ok=False)
            trial.unlink()


@contextlib.contextmanager
def write_errors(output: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror or str(error)
        raise InputError(str(output or "standard output"), f"cannot be written: {cause.lower()}") from None


@contextlib.contextmanager
def opened(output: Path | None) -> Iterator[IO[bytes]]:
    """Standard output if `output` is None. A reader that stops reading, such as `head`, is no error."""
    with write_errors(output), contextlib.suppress(BrokenPipeError):
        if output is None:
            try:
                sys.stdout.flush()
                yield sys.stdout.buffer
                sys.stdout.buffer.flush()
            except OSError:
                # Python would otherwise fail again as it flushes at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                raise
        elif _is_device(output):
            with output.open("ab") as file:
                yield file
        else:
            partial = _beside(output)
            try:
                with partial.open("xb") as file:
                    if output.exists():
                        shutil.copymode(output, partial)
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(output.resolve())
            finally:
                partial.unlink(missing_ok=True)


def _is_device(output: Path) -> bool:
    return output.exists() and (not output.is_file() or output.absolute().parent in (Path("/dev"), Path("/dev/fd")))


def _beside(output: Path) -> Path:
    """In the same folder, since only there is a rename sure to be atomic. A symbolic link is written through."""
    real = Path(os.path.realpath(output))
    return real.with_name(f".{real.name[:50]}.{secrets.token_hex(4)}.part")
