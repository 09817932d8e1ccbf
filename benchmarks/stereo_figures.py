"""The tables, the verdicts and the plot of stereo.py."""

import numpy as np

ALTITUDE_M = 80.0  # "at altitude" is above this
_FLIGHTS = ("climb", "explore-1", "explore-2")
_BAND_M = 15.0


def show_tables(results):
    """Print the figures; return the targets that were missed."""
    missed = []

    def hold(met, target):
        if not met:
            missed.append(target)

    _row(
        "case",
        "flown m",
        "drift %",
        f"above {ALTITUDE_M:g} m %",
        "scale %",
        "ATE m",
        "kB/s",
        "core",
        "least apart m",
    )
    for name, result in results.items():
        uavs = result["uavs"]
        _row(
            name,
            *_accuracy(uavs),
            f"{result['kB_s']:.0f}",
            f"{result['core_share']:.2f}",
            f"{result['least_apart_m']:.2f}",
        )
        if alone := result.get("alone"):
            _row(f"{name}, one agent ({alone['restarts']} restarts)", *_accuracy([alone]))
        hold(result["kB_s"] <= 246, f"{name}: traffic")
        hold(result["core_share"] < 1, f"{name}: real time")
        if name not in _FLIGHTS:
            continue
        hold(_worst(uavs, "mean") <= 0.009, f"{name}: drift")
        hold(_worst(uavs, "scale_error") <= 0.005, f"{name}: scale")
        hold(_high(uavs) < _high([alone]), f"{name}: better than one agent")
        if fixed := results.get(f"{name}-fixed"):
            hold(_high(uavs) < _high(fixed["uavs"]), f"{name}: better than a fixed baseline")
        if poor := results.get(f"{name}-poor-link"):
            hold(_worst(poor["uavs"], "mean") <= 1.25 * _worst(uavs, "mean"), f"{name}: poor link")

    print("\nWorst pose against the central solution, in cm (and as % of depth)")
    _row("case", "windows", "in flight", "disturbed", "two processes")
    for name, result in results.items():
        if "admm" in result:
            rows = np.array(result["admm"])
            depths, gaps = rows[:, :1], rows[:, 1:]
            worst = zip(gaps.max(axis=0), (gaps / depths).max(axis=0), strict=True)
            _row(name, len(rows), *(f"{100 * m:.2f} ({100 * share:.3f})" for m, share in worst))
            hold((gaps[:, ::2] <= np.maximum(0.01, 0.001 * depths)).all(), f"{name}: ADMM")
    for name, result in results.items():
        for each in result.get("holds", ()):
            print(f"{name}:", ", ".join(f"{key} {value:.2f}" for key, value in each.items()))
            went_on = each["said_so"] and each["longest_gap_s"] < 0.1
            hold(went_on and each["strayed_m"] < 1.0, f"{name}: going on alone")
        for warning in result["warnings"]:
            print(f"{name}: {warning}")
    return missed


def plot(results, path):
    """Drift against height, for the three ways to fly, over all flights that have all three."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot, ticker

    flights = [name for name in _FLIGHTS if {name, f"{name}-fixed"} <= results.keys()]
    if not flights:
        return
    kinds = (
        ("One monocular agent with an IMU", "#7f8793", [results[n]["alone"] for n in flights]),
        (
            "Pair, fixed 2 m baseline",
            "#f08a24",
            [u for n in flights for u in results[f"{n}-fixed"]["uavs"]],
        ),
        ("Pair, variable baseline", "#2f8fe8", [u for n in flights for u in results[n]["uavs"]]),
    )
    figure, axes = pyplot.subplots(figsize=(7.5, 4.0), layout="constrained")
    for label, colour, uavs in kinds:
        heights, drifts = _stretches(uavs)
        bands = np.round(heights / _BAND_M)
        middles = [heights[bands == band].mean() for band in np.unique(bands)]
        low, median, high = np.transpose(
            [np.percentile(100 * drifts[bands == band], (25, 50, 75)) for band in np.unique(bands)]
        )
        axes.fill_between(middles, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(middles, median, "o-", color=colour, label=label, markersize=4)
    axes.set(xlabel="Height (m)", ylabel="Drift over 50 m (%): median and quartiles", yscale="log")
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def _stretches(uavs):
    return (np.concatenate([uav[key] for uav in uavs]) for key in ("heights_m", "drifts"))


def _high(uavs):
    heights, drifts = _stretches(uavs)
    return drifts[heights > ALTITUDE_M].mean() if heights.max() > ALTITUDE_M else np.nan


def _worst(uavs, key):
    return max(uav[key] for uav in uavs)


def _accuracy(uavs):
    shares = _worst(uavs, "mean"), _high(uavs), _worst(uavs, "scale_error")
    return (
        f"{uavs[0]['flown_m']:.0f}",
        *(f"{100 * s:.2f}" for s in shares),
        f"{_worst(uavs, 'ate_m'):.2f}",
    )


def _row(first, *cells):
    print(f"{first:<36}" + "".join(f"{cell:>15}" for cell in cells))
