"""An SVG chart of HDD time against flash writes, with a panel for each load."""
import math
from html import escape
from typing import Iterator

from tests.lab.bench.heat import Result
from tests.lab.bench.standings import FAVORS, Standings

WIDTH, HEIGHT, LEFT, TOP = 240, 220, 60, 64  # a panel's plot, and the margins before it
PITCH_X, PITCH_Y, COLUMNS = 320, 300, 3
# Told apart by shape as well as by colours that colour-blind readers can tell apart.
MARKS = {
    "none": ("#000000", "M-5-1h10v2h-10z"),
    "bcache": ("#e69f00", "M-4-4h8v8h-8z"),
    "dm-cache": ("#d55e00", "M0-6l6 10h-12z"),
    "dm-writecache": ("#cc79a7", "M0-6l6 6l-6 6l-6-6z"),
    "speed": ("#56b4e9", "M0 6l6-10h-12z"),
    "balance": ("#0072b2", "M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0"),
    "endurance": ("#009e73", "M-2-6h4v4h4v4h-4v4h-4v-4h-4v-4h4z"),
}


def ticks(largest: float) -> list[float]:
    """Round numbers from zero to past the largest value."""
    largest = max(largest, 1) * 1.05
    unit = 10.0 ** math.floor(math.log10(largest / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * 5 >= largest)
    return [step * index for index in range(math.ceil(largest / step) + 1)]


def text(x: float, y: float, words: str, attributes: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(words)}</text>'


def mark(cache: str, x: float, y: float) -> str:
    colour, outline = MARKS[cache]
    return f'<path transform="translate({x:.1f} {y:.1f})" fill="{colour}" d="{outline}"/>'


def panel(trace: str, results: dict[str, Result]) -> Iterator[str]:
    across, up = (ticks(max(result[key] for result in results.values()))
                  for key in ("flash_write_mb", "hdd_busy_s"))
    yield text(WIDTH / 2, -10, trace, 'text-anchor="middle" font-weight="bold"')
    for tick in across:
        x = tick / across[-1] * WIDTH
        yield f'<path d="M{x:.0f} 0v{HEIGHT}" stroke="#ddd"/>' + text(x, HEIGHT + 15, f"{tick:g}")
    for tick in up:
        y = HEIGHT - tick / up[-1] * HEIGHT
        yield (f'<path d="M0 {y:.0f}h{WIDTH}" stroke="#ddd"/>'
               + text(-6, y + 4, f"{tick:g}", 'text-anchor="end"'))
    yield text(WIDTH / 2, HEIGHT + 33, "Flash writes (MiB)")
    yield text(-HEIGHT / 2, -38, "HDD time (s)", 'text-anchor="middle" transform="rotate(-90)"')
    for cache, result in results.items():
        yield mark(cache, result["flash_write_mb"] / across[-1] * WIDTH,
                   HEIGHT - result["hdd_busy_s"] / up[-1] * HEIGHT)


def chart(standings: Standings) -> str:
    width, height = COLUMNS * PITCH_X, math.ceil(len(standings) / COLUMNS) * PITCH_Y + 30
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
             f'width="{width}" font-family="sans-serif" font-size="12">',
             "<title>HDD time against flash writes: lower left is better</title>",
             f'<rect width="{width}" height="{height}" fill="white"/>']
    x = LEFT
    for cache in MARKS:
        if any(cache in results for results in standings.values()):
            label = f"hybrid, {cache}" if cache in FAVORS else cache.replace("none", "no cache")
            parts += [mark(cache, x, 18), text(x + 10, 22, label, "")]
            x += 36 + 7 * len(label)
    for index, (trace, results) in enumerate(standings.items()):
        row, column = divmod(index, COLUMNS)
        parts += [f'<g transform="translate({LEFT + column * PITCH_X} {TOP + row * PITCH_Y})">',
                  *panel(trace, results), "</g>"]
    return "\n".join([*parts, "</svg>\n"])
