"""Makes the README's pictures from examples/chat.cpp: gdb in a terminal, and the HTML report.

    .venv/bin/pip install -e '.[pictures]' && .venv/bin/python scripts/pictures.py

It needs g++, gdb, tmux, Chromium and the DejaVu fonts.
"""

import base64
import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.browser import Page, chromium
from support.paths import ROOT
from support.programs import run
from support.terminal import terminal

ADIDBG = (sys.executable, "-m", "adidbg")
COLUMNS, ROWS = 116, 35
# Each command, and what the screen has once it is done.
SESSION = (
    ("set pagination off", "(gdb)"),
    ("set tui active-border-mode normal", "(gdb) set tui"),
    ("layout adi", "shows the lines around a pointer"),
    ("winheight cmd 20", "(gdb) winheight cmd"),
    ("run", "In: tell_host"),
    ("adi refs room.host", "--json has them"),
    ("adi why #44", "global in chat"),
    ("adi rerun free", "In: log_out"),
)
SCREEN = """<!doctype html><meta charset="utf-8">
<body style="margin: 0; background: #1a1a1a">
<pre style="margin: 0; padding: 12px; width: max-content; font: 15px/18px 'DejaVu Sans Mono'"
>{code}</pre>"""
REPORT_SIZE = (900, 745)


def photograph(page: Page, source: Path, size: tuple[int, int] | None, name: str) -> None:
    """Without a size, the picture is as large as the page's `pre`."""
    page.open(source)
    box = "document.querySelector('pre')"
    width, height = size or page.value(f"[{box}.offsetWidth, {box}.offsetHeight]")
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1.5, "mobile": False}
    page.call("Emulation.setDeviceMetricsOverride", **metrics)
    page.call("Emulation.setScrollbarsHidden", hidden=True)
    picture = Image.open(io.BytesIO(base64.b64decode(page.call("Page.captureScreenshot")["data"])))
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        ROOT / "docs" / name, optimize=True
    )


def debug(folder: Path) -> Path:
    """Returns a page that shows the terminal's screen."""
    with terminal([*ADIDBG, "gdb", "-q", "-nx", "--", "./chat"], folder, COLUMNS, ROWS) as pane:
        pane.await_text("(gdb)")
        for command, sign in SESSION:
            pane.type(command)
            pane.await_text(sign)
        screen = pane.screen(colors=True)
    console = Console(record=True, width=COLUMNS, file=io.StringIO())
    # rich reverses only colours that are named.
    screen = screen.rstrip().replace("\x1b[39m", "\x1b[37m").replace("\x1b[49m", "\x1b[40m")
    console.print(Text.from_ansi(screen, style="white on black"), no_wrap=True)
    html = console.export_html(theme=MONOKAI, code_format=SCREEN, inline_styles=True)
    (path := folder / "screen.html").write_text(html)
    return path


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(ROOT / "examples/chat.cpp", folder)
        build = ["g++", "-g", f"-fdebug-prefix-map={folder}=.", "chat.cpp", "-o", "chat"]
        run(build, cwd=folder, check=True)
        run([*ADIDBG, "run", "--html", "report.html", "./chat"], cwd=folder)
        screen = debug(folder)
        with chromium(folder / "profile") as page:
            photograph(page, screen, None, "terminal.png")
            photograph(page, folder / "report.html", REPORT_SIZE, "report.png")


if __name__ == "__main__":
    main()
