"""The form of a result: nested dictionaries of arrays, whose keys name their units."""

import json
import math
from typing import Any, TextIO

import numpy as np

Result = dict[str, Any]

RESULT_FORMAT_VERSION = 1


def merge(*results: Result) -> Result:
    """Join results on one ensemble. The whole is converged only if every part is."""
    merged: Result = {}
    for result in results:
        for key, value in result.items():
            if key not in merged:
                merged[key] = value
            elif key == "warnings":
                merged[key] = list(dict.fromkeys([*merged[key], *value]))
            elif key == "converged":
                merged[key] = merged[key] and value
            elif isinstance(value, dict) and isinstance(merged[key], dict):
                merged[key] = merge(merged[key], value)
            else:
                merged[key] = value
    return merged


def to_json_types(value: Any) -> Any:
    """Return a copy in plain JSON types, with None for every number that is not defined."""
    if isinstance(value, dict):
        return {key: to_json_types(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            return np.where(np.isfinite(value), value, np.array(None)).tolist()
        return value.tolist()
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(value: Any, stream: TextIO) -> None:
    """Write JSON piece by piece, because a large ensemble as Python lists would fill the memory."""
    if isinstance(value, dict):
        stream.write("{")
        for index, (key, item) in enumerate(value.items()):
            stream.write(f"{', ' if index else ''}{json.dumps(key)}: ")
            write_json(item, stream)
        stream.write("}")
    elif isinstance(value, np.ndarray) and value.ndim > 2:
        stream.write("[")
        for index, item in enumerate(value):
            stream.write(", " if index else "")
            if item.size > 10_000:
                write_json(item, stream)
            else:
                stream.write(json.dumps(to_json_types(item)))
        stream.write("]")
    else:
        stream.write(json.dumps(to_json_types(value), allow_nan=False))
