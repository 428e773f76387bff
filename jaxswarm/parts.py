"""The parts that methods are made of, and the interfaces for writing new ones."""

from jaxswarm.algorithms.auto.axis_search import AxisSearch
from jaxswarm.algorithms.auto.portfolio import Portfolio
from jaxswarm.algorithms.auto.quasi_newton import QuasiNewton
from jaxswarm.algorithms.auto.rounding import RoundedNewton
from jaxswarm.algorithms.auto.success_rate import SuccessRate
from jaxswarm.algorithms.auto.trust_region import TrustRegion
from jaxswarm.algorithms.differential.differential_evolution import DifferentialEvolution
from jaxswarm.algorithms.differential.success_history import SuccessHistory
from jaxswarm.algorithms.gaussian.cma_es import CovarianceAdaptation
from jaxswarm.algorithms.gaussian.ma_es import LearnedBasis, MirroredBasis
from jaxswarm.algorithms.gaussian.restarts import Restarts
from jaxswarm.algorithms.genetic.quantum_genetic import DoubleChain, decode_chains
from jaxswarm.algorithms.genetic.real_coded import Breeding, blend, tournament
from jaxswarm.algorithms.islands import Islands
from jaxswarm.algorithms.opposition import OppositionStart
from jaxswarm.algorithms.population import Population
from jaxswarm.algorithms.swarm.competitive_swarm import Competition
from jaxswarm.algorithms.swarm.particle_swarm import Swarm
from jaxswarm.components.motions.binary import Bitwise
from jaxswarm.components.motions.comprehensive_learning import ComprehensiveLearning
from jaxswarm.components.motions.encircling import GreyWolves, Whales
from jaxswarm.components.motions.fully_informed import FullyInformed
from jaxswarm.components.motions.hypersphere import Hypersphere
from jaxswarm.components.motions.quantum_well import QuantumWell
from jaxswarm.components.motions.velocity import Constriction, Inertia, constriction_factor
from jaxswarm.components.mutagens import (
    AxisStep,
    Cauchy,
    Chaotic,
    Gaussian,
    Levy,
    Mutagen,
    SobolPoint,
    SobolStep,
    Transfer,
)
from jaxswarm.components.operators import EvaluatedMeanBest, Mutation, QuadraticInterpolation
from jaxswarm.components.particles import Motion, Operator, Particles, replace_best, replace_worst
from jaxswarm.components.quantum_gates import GradientStep, MomentumStep, StepRule, not_gate, rotation_direction
from jaxswarm.components.schedules import Damped, FitnessAdaptive, Schedule, StallBoost, Steps, coefficient, value_of
from jaxswarm.components.topologies import Global, RandomNeighbours, Ring, Topology, VonNeumann
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import static

__all__ = [
    "AxisSearch",
    "AxisStep",
    "Bitwise",
    "Box",
    "Breeding",
    "Cauchy",
    "Chaotic",
    "Competition",
    "ComprehensiveLearning",
    "Constriction",
    "Context",
    "CovarianceAdaptation",
    "Damped",
    "DifferentialEvolution",
    "DoubleChain",
    "EvaluatedMeanBest",
    "Fitness",
    "FitnessAdaptive",
    "FullyInformed",
    "Gaussian",
    "Global",
    "GradientStep",
    "GreyWolves",
    "Hypersphere",
    "Inertia",
    "Islands",
    "LearnedBasis",
    "Levy",
    "Method",
    "MirroredBasis",
    "MomentumStep",
    "Motion",
    "Mutagen",
    "Mutation",
    "Operator",
    "OppositionStart",
    "Order",
    "Particles",
    "Population",
    "Portfolio",
    "QuadraticInterpolation",
    "QuantumWell",
    "QuasiNewton",
    "RandomNeighbours",
    "Restarts",
    "Ring",
    "RoundedNewton",
    "Schedule",
    "Scored",
    "SobolPoint",
    "SobolStep",
    "StallBoost",
    "StepRule",
    "Steps",
    "SuccessHistory",
    "SuccessRate",
    "Swarm",
    "Topology",
    "Transfer",
    "TrustRegion",
    "VonNeumann",
    "Whales",
    "blend",
    "coefficient",
    "constriction_factor",
    "decode_chains",
    "draws",
    "not_gate",
    "replace_best",
    "replace_worst",
    "rotation_direction",
    "static",
    "tournament",
    "value_of",
]
