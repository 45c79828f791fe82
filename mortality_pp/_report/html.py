"""Pieces of HTML. All text passes through `escape` here, and nowhere else."""

import base64
import io
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 60rem;
       margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd; }
img { max-width: 100%; height: auto; }
figure { margin: 1rem 0; break-inside: avoid; }
figcaption { color: #555; font-size: 0.9rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.6rem; border-bottom: 1px solid #eee; text-align: right;
         white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
dt { font-weight: 600; }
dd { margin: 0 0 0.4rem; }
.good, .bad { padding: 0.5rem 1rem; border-left: 6px solid #0072b2; background: #eef6fb; }
.bad { border-color: #d55e00; background: #fdf1e8; }
"""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def verdict(text: str, good: bool) -> str:
    return f'<p class="{"good" if good else "bad"}">{escape(text)}</p>'


def section(title: str, parts: Iterable[str]) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(parts)}</section>"


def facts(entries: dict[str, object]) -> str:
    rows = (
        f"<dt>{escape(name)}</dt><dd>{escape(str(fact))}</dd>" for name, fact in entries.items()
    )
    return f"<dl>{''.join(rows)}</dl>"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def table(frame: pd.DataFrame) -> str:
    cells = frame.to_html(index=False, border=0, escape=True, float_format=_number, na_rep="")
    return f'<div class="table" tabindex="0">{cells}</div>'


def picture(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def page(title: str, parts: Iterable[str]) -> str:
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body><main><h1>{escape(title)}</h1>{''.join(parts)}</main></body></html>"
    )
