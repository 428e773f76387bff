"""The parts that methods are made of, and the interfaces for writing new ones."""

from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import static
from jaxswarm.parts.adaptive import Damped, FitnessAdaptive, StallBoost
from jaxswarm.parts.axes import AxisStep
from jaxswarm.parts.basis import LearnedBasis
from jaxswarm.parts.bitwise import Bitwise
from jaxswarm.parts.breeding import Breeding, blend, tournament
from jaxswarm.parts.competition import Competition
from jaxswarm.parts.comprehensive import ComprehensiveLearning
from jaxswarm.parts.double_chain import DoubleChain, decode_chains
from jaxswarm.parts.gates import GradientStep, MomentumStep, StepRule, not_gate, rotation_direction
from jaxswarm.parts.informed import FullyInformed
from jaxswarm.parts.mutagens import Cauchy, Chaotic, Gaussian, SobolPoint, SobolStep
from jaxswarm.parts.mutation import Mutagen, Mutation
from jaxswarm.parts.probes import EvaluatedMeanBest, QuadraticInterpolation
from jaxswarm.parts.replacement import replace_best, replace_worst
from jaxswarm.parts.restarts import Restarts
from jaxswarm.parts.schedules import Schedule, coefficient, value_of
from jaxswarm.parts.swarm import Motion, Operator, Particles, Population, Swarm
from jaxswarm.parts.topologies import Global, RandomNeighbours, Ring, Topology, VonNeumann
from jaxswarm.parts.velocity import Constriction, Inertia, constriction_factor
from jaxswarm.parts.well import QuantumWell

__all__ = [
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
    "Damped",
    "DoubleChain",
    "EvaluatedMeanBest",
    "Fitness",
    "FitnessAdaptive",
    "FullyInformed",
    "Gaussian",
    "Global",
    "GradientStep",
    "Inertia",
    "LearnedBasis",
    "Method",
    "MomentumStep",
    "Motion",
    "Mutagen",
    "Mutation",
    "Operator",
    "Order",
    "Particles",
    "Population",
    "QuadraticInterpolation",
    "QuantumWell",
    "RandomNeighbours",
    "Restarts",
    "Ring",
    "Schedule",
    "Scored",
    "SobolPoint",
    "SobolStep",
    "StallBoost",
    "StepRule",
    "Swarm",
    "Topology",
    "VonNeumann",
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
