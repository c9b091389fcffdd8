"""Where our docks lie in napari's window: once each, as tabs of one frame."""

from typing import Any

from napari import Viewer
from npe2 import PluginManager, PluginManifest
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QDockWidget, QMainWindow, QTabBar, QTabWidget, QWidget

_PLUGIN, _PLACED = "napari-emseg", "emseg placed"
_MOST_TABS_ACROSS = 3


def dock_titles() -> list[str]:
    """Those of all our docks, in the order of the menu and the tabs."""
    return [widget.display_name for widget in _manifest().contributions.widgets or ()]


def title_after(dock: QWidget) -> str:
    """That of the dock that comes next on the way through."""
    return dock_titles()[_place_of(dock) + 1]


def opened_dock(viewer: Viewer, title: str) -> Any:
    """One of our docks, or None if it is not open."""
    opened = viewer.window.dock_widgets
    return next((opened[name] for name in _names(title) if name in opened), None)


def raised_dock(viewer: Viewer, title: str) -> Any:
    """One of our docks, opened if need be, and brought to the front."""
    if (dock := opened_dock(viewer, title)) is None:
        widgets = _manifest().contributions.widgets or ()
        dock = next(one for one in widgets if one.display_name == title).get_callable()(viewer)
        viewer.window.add_dock_widget(dock, name=_names(title)[0])
        join_the_tabs(dock)
    dock.parent().show()
    dock.parent().raise_()
    return dock


def _names(title: str) -> list[str]:
    """The Plugins menu knows a dock by the first, and napari's Python calls by the second."""
    return [f"{title} ({plugin})" for plugin in (_manifest().display_name, _PLUGIN)]


def _manifest() -> PluginManifest:
    return PluginManager.instance().get_manifest(_PLUGIN)


def _place_of(dock: QWidget | None) -> int:
    """In the order of the menu, or -1 for another plugin's."""
    contributions, name = (
        _manifest().contributions,
        f"{type(dock).__module__}:{type(dock).__name__}",
    )
    classes = {command.id: str(command.python_name) for command in contributions.commands or ()}
    ours = [classes[widget.command] for widget in contributions.widgets or ()]
    return ours.index(name) if name in ours else -1


def join_the_tabs(dock: QWidget) -> None:
    """napari stacks a new dock under the others, which on a laptop leaves each a few rows."""
    frame = dock.parent()
    if not isinstance(frame, QDockWidget) or not isinstance(window := frame.parent(), QMainWindow):
        return
    if frame.property(_PLACED):
        return
    frame.setProperty(_PLACED, True)
    frame.setWindowTitle(frame.windowTitle().partition(" (")[0])  # or the tabs would not fit
    area = window.dockWidgetArea(frame)
    others = [
        other
        for other in window.findChildren(QDockWidget)
        if other is not frame
        and _place_of(other.widget()) >= 0
        and window.dockWidgetArea(other) == area
        and not (other.isFloating() or other.isHidden())
    ]
    if not others:
        return
    if not window.tabifiedDockWidgets(frame):
        window.tabifyDockWidget(others[-1], frame)
    # Qt makes the tab when it next lays the window out.
    QTimer.singleShot(0, _sort_tabs)
    frame.show()
    frame.raise_()
    if len(others) >= _MOST_TABS_ACROSS:
        window.setTabPosition(area, QTabWidget.TabPosition.East)


def _sort_tabs() -> None:
    """Into the order of the menu, among the places that our docks have."""
    titles = dock_titles()
    for window in QApplication.topLevelWidgets():
        for bar in (child for child in window.children() if isinstance(child, QTabBar)):
            places = [at for at in range(bar.count()) if bar.tabText(at) in titles]
            wanted = sorted(map(bar.tabText, places), key=titles.index)
            for place, title in zip(places, wanted, strict=True):
                bar.moveTab([*map(bar.tabText, range(bar.count()))].index(title), place)
