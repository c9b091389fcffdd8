"""The toolbar's icons: line drawings on a grid of 24, in the colour of napari's theme."""

from qtpy.QtCore import QByteArray, Qt
from qtpy.QtGui import QIcon, QPainter, QPixmap
from qtpy.QtSvg import QSvgRenderer

SIDE = 20
_DIMMED = 0.3


def _circle(x: float, y: float, radius: float) -> str:
    arc = f"a{radius} {radius} 0 1 0"
    return f"M{x - radius} {y}{arc} {2 * radius} 0{arc} {-2 * radius} 0"


# SVG paths, by the id of their action.
_DRAWINGS = {
    "select": "M6 3v16l4.3-4 2.8 6.2 2.8-1.3-2.8-6H19z",
    "merge": "M12 7.6a6 6 0 1 0 0 8.8 6 6 0 1 0 0-8.8zM9 12h6M12 9.8v4.4",
    "split": f"{_circle(6, 6.5, 3)}{_circle(6, 17.5, 3)}M8.4 8.4L21 19M8.4 15.6L21 5",
    "detach": "M10 6a8 8 0 1 0 8 8h-8zM14 2a8 8 0 0 1 8 8h-8z",
    "brush": "M21 3l-10 8 2.5 2.5zM10.5 13.5c-5-2-4 5-7.5 6.5 5 2 10-1 7.5-6.5z",
    "eraser": "M14 3.5l7 7-10 10H7.5l-4.5-4.5zM8.5 9.8l6.6 6.6M11 20.5h10",
    "ruler": "M2 16L16 2l6 6L8 22zM6 12l2.5 2.5M9.3 8.7l2 2M12.5 5.5l2.5 2.5",
    "synapse": "M2 12h4M22 12h-4M10 5.5a4 6.5 0 0 0 0 13zM14 5.5a4 6.5 0 0 1 0 13",
    "undo": "M8 4L3 9l5 5M3 9h11a5.5 5.5 0 0 1 0 11h-4",
    "redo": "M16 4l5 5-5 5M21 9H10a5.5 5.5 0 0 0 0 11h4",
    "four_views": "M3 3h18v18H3zM12 3v18M3 12h18",
    "3d": "M12 2l9 5v10l-9 5-9-5V7zM3 7l9 5 9-5M12 12v10",
    "outlines": "M3 3h18v18H3zM10 3c0 5 2 6 2 9s-5 3-9 4M12 12c3 1 4 5 4 9M11 8c4 0 6 1 10-1",
    "bare": f"M2 12c5-9 15-9 20 0-5 9-15 9-20 0z{_circle(12, 12, 3)}",
    "alone": f"M3 8V3h5M16 3h5v5M21 16v5h-5M8 21H3v-5{_circle(12, 12, 4)}",
    "pin": "M8 3h8M9.5 3v7L6 15h12l-3.5-5V3M12 15v7",
    "skeleton": "M12 22v-9L6 8V2M6 8L2 6M12 13l5-4V3M17 9l5-1M12 18l6-2",
    "back": "M20 12H4M10 6l-6 6 6 6",
    "forward": "M4 12h16M14 6l6 6-6 6",
}


def icon_of(action: str, colour: str, ratio: float) -> QIcon:
    """For a screen with `ratio` pixels to a point."""
    icon = QIcon()
    for mode, opacity in ((QIcon.Mode.Normal, 1), (QIcon.Mode.Disabled, _DIMMED)):
        drawing = (
            '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24">'
            f'<path d="{_DRAWINGS[action]}" fill="none" stroke="{colour}" stroke-width="1.8" '
            f'stroke-opacity="{opacity}" stroke-linecap="round" stroke-linejoin="round"/></svg>'
        )
        for scale in {1, 2, ratio}:  # the window may be moved to another screen
            picture = QPixmap(round(SIDE * scale), round(SIDE * scale))
            picture.fill(Qt.GlobalColor.transparent)
            with QPainter(picture) as painter:
                QSvgRenderer(QByteArray(drawing.encode())).render(painter)
            icon.addPixmap(picture, mode)
    return icon
