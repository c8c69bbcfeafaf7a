"""Datasets whose numbers are kept in other files. HDF5 reads zeros where those are missing."""

import math
import os
from pathlib import Path

import h5py

from distsum.core.errors import InputError, located
from distsum.files.atomic import reading_hdf5
from distsum.files.inputs import note

_MOST_LEVELS = 8  # of virtual datasets over virtual datasets; more is taken for a loop


def dataset_at(group: h5py.Group, name: str, level: int = 0) -> h5py.Dataset:
    """A dataset, once it is certain that all of its numbers can be read."""
    node = linked(group, name)
    if not isinstance(node, h5py.Dataset):
        raise InputError("is not a dataset")
    if node.external:
        _check_storage(node)
    if node.is_virtual:
        if level > _MOST_LEVELS:
            raise InputError("virtual datasets refer to each other in a loop")
        _check_sources(node, level)
    return node


def linked(group: h5py.Group, name: str) -> h5py.HLObject:
    """What a name leads to, which may be in another file."""
    if (node := group.get(name)) is None:
        link = group.get(name, getlink=True)
        if link is None:
            raise InputError("no such dataset")
        file = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
        raise InputError(f"a broken link, to {getattr(link, 'path', name)}{file}")
    note(node.file.filename)
    return node


def _check_storage(dataset: h5py.Dataset) -> None:
    unread, prefix = dataset.nbytes, os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    for name, offset, size in dataset.external:
        path, needed = Path(prefix, name), min(size, unread)  # else from the working folder
        unread -= needed
        if needed and not path.is_file():
            raise InputError(f"its numbers are stored in {path.absolute()}, which is missing")
        if needed and path.stat().st_size < offset + needed:
            raise InputError(f"its numbers are stored in {path.absolute()}, which is cut short")
        note(path)


def _check_sources(dataset: h5py.Dataset, level: int) -> None:
    mappings: dict[str, dict[str, list[int]]] = {}
    layout = dataset.id.get_create_plist()
    for k in range(layout.get_virtual_count()):
        names = layout.get_virtual_filename(k), layout.get_virtual_dsetname(k)
        if any("%b" in name.replace("%%", "") for name in names):
            raise InputError(
                f"a virtual dataset over the pattern {':'.join(names)} may lack any of its "
                "sources; list them, or store the numbers"
            )
        file, name = (name.replace("%%", "%") for name in names)
        mappings.setdefault(file, {}).setdefault(name, []).append(k)
    for file, sources in mappings.items():
        with located("the source of this virtual dataset"):
            path = _source_file(dataset, file)
            with reading_hdf5(path) as opened:
                for name, numbers in sources.items():
                    with located(name):
                        shape = dataset_at(opened, name, level + 1).shape or ()
                        if not all(_holds(shape, layout, k) for k in numbers):
                            raise InputError(f"its shape {shape} does not fit the part mapped")


def _source_file(dataset: h5py.Dataset, name: str) -> Path:
    """The first of the places where HDF5 looks, in its order."""
    own, path = Path(dataset.file.filename), Path(name)
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [
        *map(Path, filter(None, prefixes.split(":"))),
        own.parent,
        Path(),
        own.resolve().parent,
    ]
    places = [folder / (path.name if path.is_absolute() else path) for folder in folders]
    places = [path] * path.is_absolute() + places
    return next(filter(os.path.exists, places), own.parent / path)


def _holds(shape: tuple[int, ...], layout: h5py.h5p.PropDCID, k: int) -> bool:
    """Whether a source of this shape has all that mapping k takes from it."""
    taken, filled = layout.get_virtual_srcspace(k), layout.get_virtual_vspace(k)
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        return math.prod(shape) == filled.get_select_npoints()
    if taken.get_select_type() == h5py.h5s.SEL_NONE:
        return True
    if _is_unlimited(taken):  # it takes as much as there is
        return True
    last = taken.get_select_bounds()[1]
    return len(last) == len(shape) and all(i < size for i, size in zip(last, shape, strict=True))


def _is_unlimited(space: h5py.h5s.SpaceID) -> bool:
    return space.is_regular_hyperslab() and any(
        h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()
    )
