"""The letters of saved plots."""

import warnings

import pytest
from matplotlib import font_manager

from markovembed.plots.style import new_figure, use_installed_fonts


def test_letters_that_the_usual_font_lacks_come_from_another():
    # Matplotlib brings STIX, which has this letter. Its usual font does not.
    letter = "\N{MATHEMATICAL SCRIPT CAPITAL A}"
    usual = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    assert ord(letter) not in usual.get_charmap()
    figure, panel = new_figure()
    panel.set_title(f"desk {letter}")
    with pytest.warns(UserWarning, match="missing from"):
        figure.draw_without_rendering()
    with warnings.catch_warnings(action="error"):
        use_installed_fonts(figure).draw_without_rendering()
