"""The calls into libbpf that the eBPF engine makes. They exist in every version from 0.5 on."""

import contextlib
import ctypes
import errno
import functools
import os
import struct
from collections.abc import Callable, Iterator
from ctypes import c_char_p, c_int, c_long, c_size_t, c_uint64, c_void_p
from typing import Any, Final

from harmonia.errors import HarmoniaError

_SIGNATURES: Final[dict[str, tuple[Any, ...]]] = {
    "libbpf_get_error": (c_long, c_void_p),
    "libbpf_num_possible_cpus": (c_int,),
    "libbpf_set_print": (c_void_p, c_void_p),
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_fd_by_name": (c_int, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_map_lookup_elem": (c_int, c_int, c_char_p, c_void_p),
    "bpf_map_lookup_and_delete_elem": (c_int, c_int, c_char_p, c_void_p),
    "bpf_map_update_elem": (c_int, c_int, c_char_p, c_char_p, c_uint64),
    "bpf_map_delete_elem": (c_int, c_int, c_char_p),
    "bpf_link_create": (c_int, c_int, c_int, c_int, c_void_p),
    "bpf_tc_hook_create": (c_int, c_void_p),
    "bpf_tc_attach": (c_int, c_void_p, c_void_p),
    "bpf_tc_detach": (c_int, c_void_p, c_void_p),
}

_TCX_INGRESS: Final = 46
_TC_INGRESS: Final = 1
_TC_REPLACE: Final = 1
_TC_HANDLE: Final = 1
_TC_PRIORITY: Final = 0x4841
"""Ours on every interface, so that a new server's filter replaces a dead server's."""


@functools.cache
def _library() -> ctypes.CDLL:
    for name in "libbpf.so.1", "libbpf.so.0":
        try:
            library = ctypes.CDLL(name, use_errno=True)
            for function, (result, *arguments) in _SIGNATURES.items():
                getattr(library, function).restype = result
                getattr(library, function).argtypes = arguments
        except (AttributeError, OSError):
            continue
        return library
    raise HarmoniaError("libbpf 0.5 or later is missing; install the libbpf1 package")


def _checked(what: str, result: int) -> int:
    if result < 0:
        # Before 1.0 a failure can be a plain -1, with its cause in errno.
        code = -result if result < -1 else ctypes.get_errno() or errno.EPERM
        raise HarmoniaError(f"the kernel refused to {what}: {os.strerror(code)}")
    return result


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Keep libbpf from printing its warnings, the verifier's log among them."""
    printer = _library().libbpf_set_print(None)
    try:
        yield
    finally:
        _library().libbpf_set_print(printer)


@functools.cache
def possible_cpus() -> int:
    """How many values a per-CPU map has for each key."""
    return _checked("count its CPUs", _library().libbpf_num_possible_cpus())


class Map:
    """Valid until its object is closed. Keys and values must have the map's sizes."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def get(self, key: bytes, size: int) -> bytes:
        value = ctypes.create_string_buffer(size)
        _checked("read a map", _library().bpf_map_lookup_elem(self._descriptor, key, value))
        return value.raw

    def pop(self, size: int) -> bytes | None:
        """A queue's oldest element, if it has any."""
        value = ctypes.create_string_buffer(size)
        result = _library().bpf_map_lookup_and_delete_elem(self._descriptor, None, value)
        if result < 0 and ctypes.get_errno() == errno.ENOENT:
            return None
        _checked("read a queue", result)
        return value.raw

    def set(self, key: bytes, value: bytes) -> None:
        _checked("write a map", _library().bpf_map_update_elem(self._descriptor, key, value, 0))

    def discard(self, key: bytes) -> None:
        result = _library().bpf_map_delete_elem(self._descriptor, key)
        if result < 0 and ctypes.get_errno() != errno.ENOENT:
            _checked("delete from a map", result)


class Object:
    """An ELF object's program and maps, loaded into the kernel and pinned nowhere."""

    def __init__(self, elf: bytes, program: str) -> None:
        library = _library()
        self._handle = library.bpf_object__open_mem(elf, len(elf), None)
        if not self._handle or library.libbpf_get_error(self._handle):
            raise HarmoniaError("libbpf cannot read the object that clang made")
        try:
            _checked("load the eBPF program", library.bpf_object__load(self._handle))
        except HarmoniaError:
            self.close()
            raise
        found = library.bpf_object__find_program_by_name(self._handle, program.encode())
        self.program: int = library.bpf_program__fd(found)

    def map(self, name: str) -> Map:
        descriptor = _library().bpf_object__find_map_fd_by_name(self._handle, name.encode())
        return Map(_checked(f"find the map {name}", descriptor))

    def close(self) -> None:
        _library().bpf_object__close(self._handle)
        self._handle = None


def attach(program: int, ifindex: int) -> Callable[[], object]:
    """Run a program on an interface's ingress. Returns the function that detaches it."""
    link = _library().bpf_link_create(program, ifindex, _TCX_INGRESS, None)
    if link < 0:
        return attach_filter(program, ifindex)
    return functools.partial(os.close, link)


def attach_filter(program: int, ifindex: int) -> Callable[[], object]:
    """The way for kernels before 6.6. Unlike a tcx link, a filter outlives its process."""
    library = _library()
    hook = _options("iiI", ifindex, _TC_INGRESS, 0)
    with quiet():
        # This fails if the hook exists. Any other cause makes the next call fail too.
        library.bpf_tc_hook_create(hook)
    ours = _options("iIIII", program, _TC_REPLACE, 0, _TC_HANDLE, _TC_PRIORITY)
    _checked("attach the eBPF program", library.bpf_tc_attach(hook, ours))
    which = _options("iIIII", 0, 0, 0, _TC_HANDLE, _TC_PRIORITY)
    return functools.partial(library.bpf_tc_detach, hook, which)


def _options(members: str, *values: int) -> ctypes.Array[ctypes.c_char]:
    """One of libbpf's option structs, which start with their own size."""
    layout = struct.Struct(f"N{members}0N")
    return ctypes.create_string_buffer(layout.pack(layout.size, *values))
