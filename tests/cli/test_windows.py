"""What differs on Windows, against mocks of its console and its errors."""

import errno
import io
import sys
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest

from orthopanel import OutputError, shell
from orthopanel.errors import missing_extra
from orthopanel_cli import streams
from orthopanel_cli.display.text import typed_path


@pytest.fixture
def windows(monkeypatch):
    for module in (shell, streams):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


def guarded(monkeypatch, write):
    """Standard output, where Python opens descriptor 1 as a file with this `write`."""
    monkeypatch.setattr(streams, "open", lambda *_, **__: SimpleNamespace(write=write), raising=False)
    return streams._guarded(1, io.TextIOWrapper(io.BytesIO(), "utf-8"))


def test_accents_go_through_the_consoles_own_file_and_not_its_code_page(monkeypatch, capfd):
    shown = []

    def write_one_character(content):
        shown.append(bytes(content).decode()[0])
        return len(shown[-1].encode())

    guarded(monkeypatch, write_one_character).write("Crème × Łódź")
    assert "".join(shown) == "Crème × Łódź" and capfd.readouterr().out == ""


@pytest.mark.parametrize("platform", ["win32", "linux"])
def test_a_closed_pipe_is_an_invalid_argument_only_there(monkeypatch, platform):
    def fail(_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(streams, "sys", SimpleNamespace(platform=platform))
    if platform == "win32":
        guarded(monkeypatch, fail).write("text")
    else:
        with pytest.raises(OutputError, match="Invalid argument"):
            guarded(monkeypatch, fail).write("text")


def test_nul_is_no_terminal_though_it_says_so(monkeypatch, capfd):
    monkeypatch.setattr("os.isatty", lambda _: True)
    assert streams.terminal_width(streams._guarded(1, sys.stdout)) is None


@pytest.mark.parametrize(("is_legacy", "expected"), [(True, "note"), (False, "\x1b[36mnote\x1b[0m")])
def test_the_older_console_gets_no_escape_codes(windows, monkeypatch, is_legacy, expected):
    monkeypatch.setattr("rich.console.detect_legacy_windows", lambda: is_legacy)
    for name in ("TERM", "NO_COLOR"):
        monkeypatch.delenv(name, raising=False)
    assert streams.styled("note", "36", SimpleNamespace(isatty=lambda: True)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("C:\\runs\\café", "C:\\runs\\café"),
        ("R&D", '"R&D"'),
        ("Bob's", '"Bob\'s"'),
        ('size 12"', '"size 12"""'),
        ("my runs\\", '"my runs\\\\"'),
        ("", '""'),
    ],
)
def test_words_are_quoted_as_windows_shells_read_them(windows, text, expected):
    assert shell.shell_word(text) == expected


def test_printed_commands_use_that_quoting(windows):
    assert typed_path(PureWindowsPath("runs/my sales")) == '"runs\\my sales"'
    assert str(missing_extra("ml", "It")).endswith('pip install "orthopanel[ml]"')
