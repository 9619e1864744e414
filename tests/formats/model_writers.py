"""One model as other programs store it. Each writer returns the settings that its file needs."""

import h5py
import numpy as np
import scipy.io
import segyio

from dolfin_relax.formats.models.files import write_model
from dolfin_relax.formats.models.grid import Grid


def npy(path, values):
    with path.open("wb") as file:
        np.save(file, np.asfortranarray(values))
    return {"spacing": 10}


def npz(path, values):
    with path.open("wb") as file:
        np.savez_compressed(file, vp=values / 1000, dx=10, dz=10)
    return {}


def matlab(path, values, compress=False):
    with path.open("wb") as file:
        model = {"vp": values, "dx": 10, "dz": 10, "name": "test"}
        scipy.io.savemat(file, {"model": model}, do_compression=compress)
    return {}


def matlab_compressed(path, values):
    return matlab(path, values, compress=True)


def matlab_hdf5(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["vp"] = values.T
        file["vp"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return {"spacing": 10}


def hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.update({"line/m": 1e6 / values**2, "line/d": [10, 10], "line/n": values.shape[::-1]})
    return {}


def text(path, values):
    np.savetxt(path, values, fmt="%g", delimiter=",", header="velocity")
    return {"spacing": 10}


def text_column(path, values):
    np.savetxt(path, values.T.ravel(), fmt="%g")
    return {"spacing": 10, "shape": values.shape, "axes": "xz"}


def raw_big(path, values):
    values.T.astype(">f4").tofile(path)
    return {"spacing": 10, "shape": values.shape, "axes": "xz"}


def raw_double(path, values):
    values.astype("<f8").tofile(path)
    return {"spacing": 10, "shape": values.shape, "axes": "zx"}


def rsf_attached(path, values):
    nz, nx = values.shape
    header = f"""sfspike: n1=99
        n1={nz} d1=0.01 unit1=km n2={nx} d2=0.01 unit2="km" data_format=xdr_float in="stdin"
    """
    path.write_bytes(header.encode() + b"\x0c\x0c\x04" + values.T.astype(">f4").tobytes())
    return {}


def segy_ibm(path, values, endian="big", sample_format=1):
    spec = segyio.spec()
    spec.format, spec.endian = sample_format, endian
    spec.samples, spec.tracecount = 10 * np.arange(len(values)), values.shape[1]
    with segyio.create(path, spec) as file:
        file.trace = np.ascontiguousarray(values.T, np.float32)
        for index in range(file.tracecount):
            file.header[index] = {segyio.su.gx: 100 * index, segyio.su.scalco: -10}
    return {}


def segy_little(path, values):
    return segy_ibm(path, values, "little", 5)


def vtk(path, values):
    write_model(path.with_suffix(".vtk"), Grid(values, (10.0, 10.0)))
    path.with_suffix(".vtk").replace(path)
    return {}


WRITERS = [
    *(npy, npz, matlab, matlab_compressed, matlab_hdf5, hdf5, text, text_column),
    *(raw_big, raw_double, rsf_attached, segy_ibm, segy_little, vtk),
]


def marked_corner():
    """A 3 × 5 model whose bottom left corner stands out."""
    values = np.full((3, 5), 2000.0)
    values[-1, 0] = 4500.0
    return values
