"""What plugin authors need beyond `cgpo_framework` itself. See docs/hooks.md."""

from cgpo_framework.commands.shared.loading import domain_from
from cgpo_framework.engine.acceleration import FastSimulator
from cgpo_framework.engine.episode_programs import EpisodePrograms
from cgpo_framework.engine.records import (
    Candidate,
    Certificate,
    Claim,
    ExactMeasure,
    Finding,
    Proof,
    SafeSteps,
    Scenario,
    Subject,
)
from cgpo_framework.engine.returns import mean_and_margin, sample_returns
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import unknown
from cgpo_framework.extensions import (
    QUICK,
    Bounder,
    Objective,
    PolicyFamily,
    ProblemFormat,
    Product,
    Prover,
    Reporter,
    RestartedTask,
    SearchStrategy,
    ShapeSearch,
    SimulatorBackend,
    SolverBackend,
    Task,
    Workers,
)
from cgpo_framework.files import read_text
from cgpo_framework.graph.definedness import defined, may_give_nan
from cgpo_framework.graph.expr import Value, as_expr
from cgpo_framework.graph.fitted import FittedFunction, check_size, function_of, without_functions
from cgpo_framework.graph.forests import Forest, Tree
from cgpo_framework.graph.functions import argmax
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.layers import Layers
from cgpo_framework.graph.networks import ACTIVATIONS, Layer, Network
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.printing import Binding, Piece, Printer
from cgpo_framework.graph.quantiles import quantile
from cgpo_framework.graph.tables import as_cases, table_of
from cgpo_framework.graph.tape import Tape, sampled_ranges
from cgpo_framework.graph.traversal import (
    conjuncts,
    enclose,
    enclose_node,
    inputs,
    readers,
    substitute,
    summands,
    walk,
)
from cgpo_framework.graph.variables import Variable, exprs, snap, spread
from cgpo_framework.model.data import read_columns, read_numbers
from cgpo_framework.model.measures import Requirement
from cgpo_framework.model.noise import ChanceInterval, Law, Noise
from cgpo_framework.model.problem import Draw, Problem
from cgpo_framework.model.rollout import Unknowns, unroll
from cgpo_framework.model.sampling import draw_episodes
from cgpo_framework.model.simulator import Episodes, Runner, Simulator, Step
from cgpo_framework.model.timeline import known_values
from cgpo_framework.policy.rule_builder import RuleBuilder
from cgpo_framework.policy.shaping import Shape, ShapeRequest
from cgpo_framework.policy.template import Parameter, Template
from cgpo_framework.program.program import (
    Function,
    Indicator,
    Linear,
    Program,
    Row,
    Solution,
    SolveOptions,
)
from cgpo_framework.results.answers import ladder_rows
from cgpo_framework.results.decision import decision, usual_episodes
from cgpo_framework.results.explanation import WorstScenario, explain, show
from cgpo_framework.results.scenario_tables import key_variables, scenario_table
from cgpo_framework.results.wording import facts, rounded
from cgpo_framework.tolerances import TOLERANCE, allowed_gap, gap_closed

__all__ = [
    "ACTIVATIONS",
    "OPERATIONS",
    "QUICK",
    "TOLERANCE",
    "Array",
    "Binding",
    "Bounder",
    "Candidate",
    "Certificate",
    "ChanceInterval",
    "Claim",
    "Draw",
    "EpisodePrograms",
    "Episodes",
    "ExactMeasure",
    "FastSimulator",
    "Finding",
    "FittedFunction",
    "Forest",
    "Function",
    "Indicator",
    "Interval",
    "Law",
    "Layer",
    "Layers",
    "Linear",
    "Network",
    "Noise",
    "Objective",
    "Parameter",
    "Piece",
    "PolicyFamily",
    "Printer",
    "Problem",
    "ProblemFormat",
    "Product",
    "Program",
    "Proof",
    "Prover",
    "Reporter",
    "Requirement",
    "RestartedTask",
    "Row",
    "RuleBuilder",
    "Runner",
    "SafeSteps",
    "Scenario",
    "Search",
    "SearchStrategy",
    "Shape",
    "ShapeRequest",
    "ShapeSearch",
    "Simulator",
    "SimulatorBackend",
    "Solution",
    "SolveOptions",
    "SolverBackend",
    "Step",
    "Subject",
    "Tape",
    "Task",
    "Template",
    "Tree",
    "Unknowns",
    "Value",
    "Variable",
    "Workers",
    "WorstScenario",
    "allowed_gap",
    "argmax",
    "as_cases",
    "as_expr",
    "check_size",
    "conjuncts",
    "decision",
    "defined",
    "domain_from",
    "draw_episodes",
    "enclose",
    "enclose_node",
    "explain",
    "exprs",
    "facts",
    "function_of",
    "gap_closed",
    "inputs",
    "key_variables",
    "known_values",
    "ladder_rows",
    "may_give_nan",
    "mean_and_margin",
    "quantile",
    "read_columns",
    "read_numbers",
    "read_text",
    "readers",
    "rounded",
    "sample_returns",
    "sampled_ranges",
    "scenario_table",
    "show",
    "snap",
    "spread",
    "substitute",
    "summands",
    "table_of",
    "unknown",
    "unroll",
    "usual_episodes",
    "walk",
    "without_functions",
]
