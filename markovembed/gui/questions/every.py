"""The questions of each kind of screen, in the order of their tabs."""

from markovembed.gui.questions.comparison import Comparison
from markovembed.gui.questions.distribution import Distribution
from markovembed.gui.questions.gradients import Gradients
from markovembed.gui.questions.optimisation import Optimisation
from markovembed.gui.questions.over_time import OverTime
from markovembed.gui.questions.sample_path import SamplePath
from markovembed.gui.questions.verification import Verification

OF_MODELS = Comparison, Distribution, OverTime, Gradients, Optimisation
OF_NETWORKS = Comparison, Distribution, OverTime, SamplePath, Gradients, Optimisation, Verification
