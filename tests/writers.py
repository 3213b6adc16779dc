"""Channel files as other programs write them."""

import h5py
import numpy as np
import scipy.io
import torch


def cell(items, shape=None):
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells.reshape(shape or (1, -1))


def save_v73(path, variables):
    """As MATLAB does: axes reversed, complex numbers as a compound type, cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        references = file.create_group("#refs#")

        def write(group, name, value):
            if isinstance(value, dict):
                node = group.create_group(name)
                for key, item in value.items():
                    write(node, key, item)
            elif value.dtype == object:
                node = group.create_dataset(name, value.shape[::-1], h5py.ref_dtype)
                for index in np.ndindex(value.shape):
                    node[index[::-1]] = write(references, str(len(references)), value[index]).ref
            else:
                data = (
                    np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
                    if np.iscomplexobj(value)
                    else value.T
                )
                node = group.create_dataset(name, data=data)
                node.attrs["MATLAB_class"] = np.bytes_("double")
            return node

        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


def save_pt(path, variables):
    torch.save({name: torch.from_numpy(value) for name, value in variables.items()}, path)


def save_v5(path, variables):
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)


def save_octave(path, variables):
    """As Octave's `save -hdf5` does: each variable is a group of its type and its value, with the axes reversed."""

    def write(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = 1
        if isinstance(value, dict):
            group["type"], inner = np.bytes_("scalar struct"), group.create_group("value")
            for key, item in value.items():
                write(inner, key, item)
        elif value.dtype == object:
            group["type"], inner = np.bytes_("cell"), group.create_group("value")
            inner["dims"] = value.shape[::-1]
            for index, item in enumerate(value.ravel("F")):
                write(inner, f"_{index}", item)
        elif np.iscomplexobj(value):
            group["type"] = np.bytes_("complex matrix")
            group["value"] = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        else:
            group["type"], group["value"] = np.bytes_("matrix"), value.T

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            write(file, name, value)
