"""Which method leads, in words: the same on a terminal and on a page."""

from typing import Any

from geoloc_core.display.figures import figure_text

HEADINGS = {
    "detection_rate": "found",
    "false_events": "false",
    "rmse": "RMSE",
    "rmse_trimmed": "RMSE 99%",
    "association_accuracy": "association",
    "ospa": "OSPA",
    "gospa": "GOSPA",
    "coverage": "in ellipse",
    "nees": "NEES",
    "identity_switches": "switches",
    "false_tracks": "false tracks",
    "run_time": "time",
    "crlb": "CRLB",
}
Result = dict[str, Any]


def point_text(point: dict[str, Any]) -> str:
    """A table of values, such as a scenario's faults, is spelled out by dotted key."""
    return ", ".join(
        point_text({f"{key}.{inner}": part for inner, part in value.items()}) or f"no {key}"
        if isinstance(value, dict)
        else f"{key} = {value}"
        for key, value in point.items()
    )


def rankings(everything: list[Result]) -> list[tuple[dict[str, Any], list[Result]]]:
    """Each sweep point with its results, best first: by GOSPA, or else by the share found."""
    points: dict[str, list[Result]] = {}
    for result in everything:
        points.setdefault(point_text(result["point"]), []).append(result)
    ranked = []
    for results in points.values():
        by_gospa = _ranked_by(results) == "gospa"
        results = sorted(
            results,
            key=lambda r: (
                bool(r["skipped"]),
                r["gospa"] or 0 if by_gospa else -(r["detection_rate"] or 0),
                (r["false_events"] or 0, r["rmse"] or 0),
            ),
        )
        ranked.append((results[0]["point"], results))
    return ranked


def verdict(ranked: list[Result], differences: list[Result], scorers: dict[str, Any]) -> str:
    """Whether the leader is really ahead of the next. The genie is a bound, not a rival."""
    rivals = [r for r in ranked if not r["skipped"] and "association" not in r["uses"]]
    if len(rivals) < 2:
        return ""
    first, second, scorer = rivals[0]["method"], rivals[1]["method"], _ranked_by(ranked)
    for difference in differences:
        if (difference["point"], difference["scorer"], set(difference["methods"])) == (
            ranked[0]["point"],
            scorer,
            {first, second},
        ):
            unit, heading = scorers[scorer]["unit"], HEADINGS[scorer]
            if difference["interval"][0] is None:
                break
            if difference["winner"] != first:
                return (
                    f"{first} and {second} are level: their difference in "
                    f"{heading} could be chance."
                )
            low, high = (
                figure_text(edge, unit) for edge in sorted(map(abs, difference["interval"]))
            )
            return f"{first} beats {second}: {heading} is better by {low} to {high} (95%, paired)."
    return f"There are too few paired runs to say whether {first} or {second} is better."


def skips_and_errors(results: list[Result]) -> list[str]:
    """The methods that sat out, or raised."""
    lines = [f"{r['method']} was skipped: it {r['skipped']}." for r in results if r["skipped"]]
    lines += [
        f"{r['method']} raised in {r['errors']} of {r['runs']} runs, which "
        f"count as missed: {r['first_error']}"
        for r in results
        if r["errors"]
    ]
    return list(dict.fromkeys(lines))


def _ranked_by(results: list[Result]) -> str:
    return (
        "gospa"
        if all(r["gospa"] is not None for r in results if not r["skipped"])
        else "detection_rate"
    )
