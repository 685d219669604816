"""matRad files as MATLAB saves them, written without any of the plugin's code."""

import h5py
import numpy as np
import SimpleITK as sitk
from scipy.io import savemat


def cell(*rows):
    made = np.empty((len(rows), len(rows[0])), dtype=object)
    for place in np.ndindex(made.shape):
        made[place] = rows[place[0]][place[1]]
    return made


def struct_array(*structs):
    made = np.empty((len(structs), 1), dtype=[(name, object) for name in structs[0]])
    for n, struct in enumerate(structs):
        made[n, 0] = tuple(struct.values())
    return made


def objective(kind, *parameters, penalty=7.0):
    name = f"DoseObjectives.matRad_{kind}"
    return {"className": name, "parameters": cell(parameters), "penalty": penalty}


def variables(ct, cst):
    """Return matRad's `ct`, and the rows of its `cst`, without objectives."""

    def cube(image):
        return sitk.GetArrayFromImage(image).transpose(1, 2, 0).astype(float)

    image = {
        "cubeHU": cell([cube(ct.cube_hu)]),
        "cubeDim": np.array([cube(ct.cube_hu).shape], dtype=float),
        "resolution": ct.resolution,
        **{axis: getattr(ct, axis)[None] for axis in "xyz"},
    }
    rows = [
        [
            float(n),
            voi.name,
            voi.voi_type,
            cell([np.flatnonzero(cube(voi.mask).ravel("F"))[:, None] + 1.0]),
            {"Priority": n + 1.0, "alphaX": 0.1, "visibleColor": np.array([[1.0, 0, 0.5]])},
            np.zeros((0, 0)),
        ]
        for n, voi in enumerate(cst.vois)
    ]
    return image, rows


def save(path, version, ct, rows, **more):
    contents = {"ct": ct, "cst": cell(*rows), **more}
    if version == "7":
        savemat(path, contents)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in contents.items():
            _store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _store(group, name, value):
    array, kind = np.atleast_2d(value), "double"
    if isinstance(value, dict) or array.dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in array.dtype.names or value:
            _store(node, field, value[field])
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
        node, kind = group.create_dataset(name, data=codes), "char"
    elif not array.size:
        node = group.create_dataset(name, data=np.array(array.shape, dtype="u8"))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif array.dtype == object:
        node, kind = group.create_dataset(name, array.T.shape, h5py.ref_dtype), "cell"
        others = group.file["#refs#"]
        for place in np.ndindex(node.shape):
            node[place] = _store(others, str(len(others)), array.T[place]).ref
    else:
        node = group.create_dataset(name, data=array.T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node
