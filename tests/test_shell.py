"""Words in printed commands. `checks/platforms.py` pastes them into cmd itself."""

import shlex

import pytest

from episteer.shell import command, quoted


def test_a_posix_shell_gets_the_words_back():
    words = ["episteer", "my town.epi", "I <= 0.1", "it's", "$(x)`y`", ""]
    assert shlex.split(command(words, "posix")) == words


@pytest.mark.parametrize("shell", ["cmd", "powershell"])
def test_windows_gets_double_quotes(shell):
    words = ["episteer", "my town.epi", "--input", "u=0:0.8,65:0", r"data\a.csv"]
    assert command(words, shell) == r'episteer "my town.epi" --input "u=0:0.8,65:0" data\a.csv'


def test_what_a_shell_would_act_on_stays_text():
    assert quoted("it's $(calc)", "powershell") == "'it''s $(calc)'"
    assert quoted('a" & %b%', "cmd") == '"a"" & "%"b%"'
    assert quoted("C:\\my data\\", "cmd") == r'"C:\my data\\"'
