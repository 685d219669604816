"""matRad's ion machines, checked field by field and put as the toolkit reads them."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ...runtime.arrays import Floats
from ...text.messages import InputError, notify

#: The curves over `depths` of the single and of the double Gaussian.
_LATERAL_MODELS = (("sigma",), ("sigma1", "sigma2", "weight"))

#: These the toolkit reads as they are.
_PASSED_ON = {"range", "sigmaMulti", "weightMulti", "sigmaXY", "alpha", "beta", "alphaX", "betaX"}

#: These change no physical pencil-beam dose in matRad either.
_IDLE = {
    *("name", "machine", "description", "created_on", "created_by", "dataType", "version"),
    *("LUTspotSize", "LUT_bxWidthminFWHM", "energySpectrum", "BeamOpticsSimulated"),
    *("alphaBetaRatio", "zs"),
}
_READ = {
    *("radiationMode", "SAD", "SAD_x", "SAD_y", "BAMStoIsoDist", "fitAirOffset"),
    *("energy", "depths", "peakPos", "offset", "initFocus", "LET", "MUdata", "Z"),
    *chain(*_LATERAL_MODELS),
}

#: By energy: the particles per MU, and the smallest and largest spot in MU.
Metersets = dict[float, tuple[float, float, float]]


def for_the_toolkit(described: Mapping[str, Any], subject: str) -> tuple[dict[str, Any], Metersets]:
    """Return a machine's structure, and its ``MUdata``, which the toolkit drops."""
    meta = {key: value for key, value in described["meta"].items() if np.size(value)}
    if np.ndim(described["data"].get("energy")) != 1:
        raise InputError(f"{subject} needs data for at least two energies.")
    # MATLAB gives every energy all fields, and leaves those empty that it does not have.
    data = {k: rows for k, rows in described["data"].items() if any(map(_is_filled, rows))}
    if unknown := sorted((meta.keys() | data.keys()) - _READ - _PASSED_ON - _IDLE):
        notify(f"These fields of {subject} are not used: {', '.join(unknown):.200}.")
    energies = np.array(data["energy"], dtype=float)
    data.setdefault("offset", [0.0] * len(energies))
    for key in ("depths", "Z", "peakPos", "offset", "initFocus"):
        if lacking := np.flatnonzero([not _is_filled(r) for r in data.get(key, [None])]).tolist():
            raise InputError(f"{subject} has no {key} at {energies[lacking[0]]:g} MeV.")
    for n, energy in enumerate(energies):
        _check_curves({key: rows[n] for key, rows in data.items()}, f"{subject}, at {energy:g} MeV")
    kept = (_READ | _PASSED_ON) - {"LET", "MUdata", *_unsound_model(data, subject)}
    rows = {key: data[key] for key in data.keys() & kept} | _let(data, subject)
    rows["initFocus"] = [
        _foci(table, f"{subject}, at {energy:g} MeV")
        for table, energy in zip(data["initFocus"], energies, strict=True)
    ]
    return {"meta": _meta(meta, subject), "data": rows}, _metersets(data, energies, subject)


def _is_filled(value: Any) -> bool:
    return value is not None and bool(len(value) if isinstance(value, list) else np.size(value))


def _meta(meta: dict[str, Any], subject: str) -> dict[str, Any]:
    if len(sources := [float(meta[key]) for key in ("SAD_x", "SAD_y") if key in meta]) == 2:
        meta.setdefault("SAD", float(np.sqrt(np.prod(sources))))
        if not np.allclose(sources, meta["SAD"], rtol=0.01):
            notify(
                f"{subject} has two sources (SAD_x and SAD_y). As in matRad's pencil beam, one "
                f"stands for both, at {meta['SAD']:g} mm."
            )
    for key in ("SAD", "BAMStoIsoDist"):
        if key not in meta:
            raise InputError(f"{subject} has no meta.{key}, which its doses depend on.")
    # The toolkit demands the table by which matRad picks a focus, and never reads it.
    tables = ("LUTspotSize", "LUT_bxWidthminFWHM")
    return {k: v for k, v in meta.items() if k not in tables} | {tables[0]: np.ones((2, 2))}


def _check_curves(row: Mapping[str, Any], subject: str) -> None:
    if isinstance(row["Z"], Mapping):
        raise InputError(f"{subject}, has Z as a sum of Gaussians. Save it as a curve over depths.")
    if np.ndim(row["depths"]) != 1 or not (np.diff(row["depths"]) >= 0).all():
        raise InputError(f"{subject}, has depths that do not rise.")
    if not _is_curve(row["Z"], row["depths"]):
        raise InputError(f"{subject}, does not have a finite Z for each of its depths.")
    if not np.max(row["Z"]) > 0:
        raise InputError(f"{subject}, has no dose: its Z is all 0.")


def _is_curve(values: Any, depths: Any) -> bool:
    return np.shape(values) == np.shape(depths) and bool(np.isfinite(values).all())


def _unsound_model(data: Mapping[str, Any], subject: str) -> tuple[str, ...]:
    """Return the fields of a lateral model that is faulty, as long as the other one is sound."""
    present = [keys for keys in _LATERAL_MODELS if data.keys() >= set(keys)]
    faults = {
        keys: f"{subject} does not have a finite {key} for each of its depths at {energy:g} MeV."
        for keys in present
        for key in keys
        for energy, values, depths in zip(data["energy"], data[key], data["depths"], strict=True)
        if not _is_curve(values, depths)
    }
    for keys, fault in faults.items():
        if len(faults) == len(present):
            raise InputError(fault)
        notify(f"{fault} Its other lateral model is used.")
        return keys
    return ()


def _let(data: Mapping[str, Any], subject: str) -> dict[str, list[Floats]]:
    """Zeros stand for LET that was not scored, and NaN for depths that no particle reaches."""
    if "LET" not in data:
        return {}
    for let, dose, energy in zip(data["LET"], data["Z"], data["energy"], strict=True):
        with_dose = np.greater(dose, 0.1 * np.max(dose))
        if np.shape(let) != np.shape(dose) or not (np.asarray(let)[with_dose] > 0).all():
            notify(f"{subject} has no proper LET at {energy:g} MeV, so it gives none.")
            return {}
    return {"LET": [np.nan_to_num(let, posinf=0).clip(min=0) for let in data["LET"]]}


def _foci(table: Any, subject: str) -> dict[str, list[Floats]]:
    """matRad has a row of sigmas for each focus. Its emittances are for Monte Carlo alone."""
    parts = table if isinstance(table, list) else [table]
    try:
        dist, sigma = np.broadcast_arrays(
            *(np.vstack([np.atleast_2d(part[key]) for part in parts]) for key in ("dist", "sigma"))
        )
        is_sound = dist.shape[1] > 1 and (np.diff(dist) > 0).all() and (sigma > 0).all()
    except (KeyError, TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(f"{subject}, needs an initFocus with a sigma at each of its rising dist.")
    return {"dist": list(dist), "sigma": list(sigma)}


def _metersets(data: Mapping[str, Any], energies: Floats, subject: str) -> Metersets:
    metersets = {}
    for energy, given in zip(energies.tolist(), data.get("MUdata", ()), strict=False):
        row = {k: v for k, v in given.items() if np.size(v)} if isinstance(given, dict) else {}
        if not 0 < (per_mu := float(row.get("numParticlesPerMU", 0))) < np.inf:
            raise InputError(f"{subject} has MUdata, but no numParticlesPerMU at {energy:g} MeV.")
        metersets[energy] = per_mu, float(row.get("minMU", 0)), float(row.get("maxMU", np.inf))
    return metersets
