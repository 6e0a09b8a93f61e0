from .chain.chain import Chain
from .embedding.coefficients import Coefficients
from .errors import (
    AccuracyError,
    FileError,
    GradientError,
    MarkovEmbedError,
    MarkovEmbedWarning,
    MatrixError,
    ModelError,
    ParameterError,
    TooLargeError,
    UnstableError,
)
from .exact.approximation import Approximation
from .exact.distribution_table import DistributionTable
from .exact.over_time.results import Curve, OverTime
from .exact.rational import solve_rational
from .exact.results import ExactMeasure, Solution
from .exact.solve import solve
from .exact.space import StateSpace, state_space
from .files.chains import read_chain
from .files.ciw import from_ciw
from .files.coefficients import read_coefficients, write_coefficients
from .files.export import export_chain
from .files.network import read_network, write_network
from .files.sources import load_model
from .fitting import Fit, fit
from .modeling.matrices import model_from_matrices
from .modeling.model import Model, ModelLike, model
from .modeling.parameters import UNLIMITED, Choice, Integer, Probability, Rate, Real, Structural
from .networks.analysis import Analysis, analyze
from .networks.laws import (
    Constant,
    Coxian,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    HyperErlang,
    Hyperexponential,
    Law,
    Lognormal,
    Pareto,
    PhaseType,
    Triangular,
    Uniform,
    Weibull,
)
from .networks.network import CustomerClass, Network, Station
from .networks.schedules import Schedule, Shifts
from .optimization.objective import objective
from .optimization.optimize import optimize
from .optimization.result import OptimizationError, Optimum
from .plots.dispatch import plot
from .simulation.controls.exact import exact_reduction
from .simulation.estimates import Estimate
from .simulation.events.result import EventSimulation
from .simulation.events.simulate import simulate_events
from .simulation.gradients.estimate import estimate_gradient
from .simulation.gradients.result import GradientEstimate
from .simulation.reduce import reduce_variance
from .simulation.simulate import simulate
from .simulation.steps.simulate import Simulation
from .simulation.versus import Versus
from .smoothness.interpolation import compare_interpolations
from .smoothness.proof import prove_theorem
from .smoothness.theorem import verify_theorem
from .smoothness.tuning.tune import tune
from .studies.estimators import study_estimators
from .studies.gradients import study_gradients
from .studies.optimizers import study_optimizers
from .studies.study import study
from .studies.sweep import sweep
from .studies.sweep_result import Sweep
from .verification.logs.recorder import record
from .verification.logs.results import LogVerification
from .verification.logs.verify import verify_log
from .verification.means.coverage import verify_coverage
from .verification.means.gradient import verify_gradient
from .verification.results import Verification
from .verification.traces.trace import verify_trace
from .verification.verify import verify

__all__ = [
    "AccuracyError",
    "Analysis",
    "Approximation",
    "Chain",
    "Choice",
    "Coefficients",
    "Constant",
    "Coxian",
    "CustomerClass",
    "DistributionTable",
    "Empirical",
    "Erlang",
    "Estimate",
    "EventSimulation",
    "ExactMeasure",
    "Exponential",
    "FileError",
    "Fit",
    "Gamma",
    "GradientError",
    "GradientEstimate",
    "HyperErlang",
    "Hyperexponential",
    "Integer",
    "Law",
    "LogVerification",
    "Lognormal",
    "MarkovEmbedError",
    "MarkovEmbedWarning",
    "MatrixError",
    "Model",
    "ModelError",
    "ModelLike",
    "Network",
    "OptimizationError",
    "Optimum",
    "ParameterError",
    "Pareto",
    "PhaseType",
    "Probability",
    "Rate",
    "Real",
    "Schedule",
    "Shifts",
    "Simulation",
    "Curve",
    "OverTime",
    "Solution",
    "StateSpace",
    "Station",
    "Structural",
    "Sweep",
    "TooLargeError",
    "Triangular",
    "UNLIMITED",
    "Uniform",
    "UnstableError",
    "Verification",
    "Versus",
    "Weibull",
    "analyze",
    "compare_interpolations",
    "estimate_gradient",
    "exact_reduction",
    "export_chain",
    "fit",
    "from_ciw",
    "load_model",
    "model",
    "model_from_matrices",
    "objective",
    "optimize",
    "plot",
    "prove_theorem",
    "read_chain",
    "read_coefficients",
    "read_network",
    "record",
    "reduce_variance",
    "simulate",
    "simulate_events",
    "solve",
    "solve_rational",
    "state_space",
    "study",
    "study_estimators",
    "study_gradients",
    "study_optimizers",
    "sweep",
    "tune",
    "verify",
    "verify_coverage",
    "verify_gradient",
    "verify_log",
    "verify_theorem",
    "verify_trace",
    "write_coefficients",
    "write_network",
]

_imported_at: float
