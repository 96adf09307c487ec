"""Lets a package import a standard module that WebAssembly lacks, as many do for a feature that is seldom used.

The import gives a stand-in, any use of which fails. An import within `try` still fails: that package has a fallback.
"""

import builtins
import dis
import sys
from collections.abc import Mapping, Sequence
from types import FrameType, ModuleType
from typing import Any

_ABSENT = {"bz2", "ctypes", "fcntl", "grp", "lzma", "mmap", "pwd", "resource", "ssl", "termios"}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        # Tools that look through modules ask for such names.
        if name.startswith("__"):
            raise AttributeError(name)
        raise ModuleNotFoundError(f"there is no {self.__name__}.{name}", name=self.__name__)


def _is_within_try(frame: FrameType) -> bool:
    handlers = vars(dis.Bytecode(frame.f_code))["exception_entries"]
    return any(handler.start <= frame.f_lasti < handler.end for handler in handlers)


def stand_in_for_packages(folder: str) -> None:
    """From now on, for the code in `folder`."""
    native_import = builtins.__import__

    def forgiving_import(
        name: str,
        globals: Mapping[str, object] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        try:
            return native_import(name, globals, locals, fromlist or (), level)
        except ModuleNotFoundError:
            importer = sys._getframe(1)
            is_plain = name in _ABSENT and not fromlist and level == 0
            if is_plain and importer.f_code.co_filename.startswith(f"{folder}/") and not _is_within_try(importer):
                return _StandIn(name)
            raise

    builtins.__import__ = forgiving_import
