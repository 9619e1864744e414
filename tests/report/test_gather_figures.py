import io

import numpy as np
import pytest

from dolfin_relax.report.gathers import dispersion_figure, gathers_figure, geophones_figure

X = np.arange(60.0, 0, -2)
FREQUENCIES = np.arange(8.0, 60)


def wave(velocity):
    """A pulse from x = 0, of which the fourth receiver recorded nothing."""
    spectra = np.exp(2j * np.pi * np.outer(FREQUENCIES, X) / velocity)
    spectra[:, 3] = np.nan
    return spectra


def test_a_pulse_arrives_at_its_travel_time():
    figure = gathers_figure(X, FREQUENCIES, wave(200), wave(300), 0.0, "A shot")
    figure.savefig(io.BytesIO(), dpi=30)
    wiggles = figure.axes[2].lines
    for line, velocity in ((wiggles[28], 200), (wiggles[57], 300)):
        peak = line.get_ydata()[line.get_xdata().argmax()]
        assert peak == pytest.approx(1000 * 60 / velocity, abs=1)
    with pytest.raises(ValueError, match="evenly spaced"):
        gathers_figure(X, FREQUENCIES**2, wave(200), wave(300), 0.0, "A shot")


def test_the_observed_ridge_is_on_both_images():
    figure = dispersion_figure(X, FREQUENCIES, wave(200), wave(300), (50, 500))
    figure.savefig(io.BytesIO(), dpi=30)
    for ax in figure.axes[:2]:
        np.testing.assert_allclose(ax.lines[0].get_ydata(), np.full(FREQUENCIES.size, 200), atol=1)
    with pytest.raises(ValueError, match="shape"):
        dispersion_figure(X, FREQUENCIES, wave(200).T, wave(300).T, (50, 500))


def test_reversed_geophones_are_marked():
    figure = geophones_figure(np.arange(4.0), np.array([1, -0.5 - 0.1j, np.nan, 2 + 1j]))
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.axes[0].lines[-1].get_xdata().tolist() == [1]
    assert "1 of 3 reversed" in figure.axes[0].get_title()
