"""From whatever algebra a user has done on covariances, back to one exact operator.

linear_operator records most algebra as a tree of operators. A rule here rebuilds one kind of node with this package's
algebra, which keeps the state-space form where there is one. A node without a rule is made dense.
"""

import functools
import operator
from typing import Any

import torch
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    BatchRepeatLinearOperator,
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    ConstantMulLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    SumBatchLinearOperator,
    SumLinearOperator,
)

from ..foundation.recording import recordable
from ..foundation.tensors import same_values
from ..processes.mixing import Mixing
from .errors import ASKED_FOR, warn_of_dense_algebra
from .exact import ExactOperator, as_dense, convert, in_float64, members
from .independent import IndependentBlocks
from .interleaved import InterleavedOperator
from .lazy import JitteredCovariance, LazyCovariance
from .multitask import EVERY_OUTPUT, with_output_rows
from .prior import CrossOperator, PriorOperator, covariance_operator
from .scaling import Scaled
from .square import SquareOperator
from .trees import quiet_covariance


def holds_our_covariance(value: Any) -> bool:
    """Whether one of this package's covariances is anywhere in a tree of operators."""
    if isinstance(value, ExactOperator | LazyCovariance):
        return True
    return isinstance(value, LinearOperator) and any(map(holds_our_covariance, vars(value).get("_args_memo", ())))


@recordable
def exact_form(covariance: LinearOperator) -> ExactOperator:
    """The operator for a tree that holds one of our covariances. If that had to be made dense, a warning says why."""
    exact = convert(covariance)
    warn_of_dense_algebra(exact.cause)
    return exact


@recordable
def form_to_factor(covariance: LinearOperator) -> ExactOperator:
    """The same, without the warning at a size where GPyTorch would factor the matrix too, as of a variational model."""
    is_small = covariance.shape[-1] <= settings.max_cholesky_size.value()
    return convert(covariance) if is_small else exact_form(covariance)


@convert.register
def _without_a_rule(node: LinearOperator) -> LinearOperator:
    if isinstance(node, ExactOperator) or not holds_our_covariance(node):
        return node
    cause = f"a state-space covariance is inside a {type(node).__name__}, which has no state-space form"
    if isinstance(node, Scaled):
        cause = "a covariance is not scaled as in w[:, None] * k(x) * w, with k(x) in state-space form"
    return as_dense(node, cause)


@convert.register
def _kernel(node: LazyEvaluatedKernelTensor) -> LinearOperator:
    if isinstance(node, LazyCovariance):
        return node.evaluate_kernel()
    if node.last_dim_is_batch:
        return node.evaluate_kernel()
    with torch.set_grad_enabled(node._is_grad_enabled):
        return quiet_covariance(node.kernel, node.x1, node.x2, node.params)


@convert.register
def _jittered(node: JitteredCovariance) -> LinearOperator:
    return node.evaluate_kernel()


@convert.register
def _interleaved(node: BlockInterleavedLinearOperator) -> LinearOperator:
    base = convert(node.base_linear_op)
    return InterleavedOperator(base) if isinstance(base, ExactOperator) else node


@convert.register
def _blocks(node: BlockDiagLinearOperator) -> LinearOperator:
    if not holds_our_covariance(node):
        return node
    return IndependentBlocks(*members(node.base_linear_op, node.dim() - 2))


@convert.register
def _sum_over_batch(node: SumBatchLinearOperator) -> LinearOperator:
    """``k(x).sum(-3)``, which is GPyTorch's way to write an additive model."""
    if not holds_our_covariance(node):
        return node
    return functools.reduce(operator.add, members(convert(node.base_linear_op), node.dim() - 2))


@convert.register
def _sum(node: SumLinearOperator) -> LinearOperator:
    summands = [convert(summand) for summand in node.linear_ops]
    summands.sort(key=lambda summand: not isinstance(summand, ExactOperator))  # ours first, so that its + is used
    return functools.reduce(operator.add, summands) if isinstance(summands[0], ExactOperator) else node


@convert.register
def _multiple(node: ConstantMulLinearOperator) -> LinearOperator:
    base = convert(node.base_linear_op)
    return base._mul_constant(node._constant) if isinstance(base, ExactOperator) else node


@convert.register
def _sandwich(node: MatmulLinearOperator) -> LinearOperator:
    """``D @ K @ D`` for a diagonal ``D``, as in a changepoint or BoTorch's ``Standardize``."""
    factors = _factors(node)
    if len(factors) == 3 and isinstance(factors[0], DiagLinearOperator) and isinstance(factors[2], DiagLinearOperator):
        weights = factors[0]._diag
        inner = convert(factors[1])
        if isinstance(inner, CrossOperator):
            return inner.weighted_apart(weights, factors[2]._diag)
        if isinstance(inner, SquareOperator | IndependentBlocks | InterleavedOperator) and same_values(
            weights, factors[2]._diag
        ):
            weighted = inner.weighted((weights + factors[2]._diag) / 2)  # each side gets half the gradient
            if weighted is not None:
                return weighted
    return _without_a_rule(node)


def _factors(node: LinearOperator) -> list[LinearOperator]:
    if not isinstance(node, MatmulLinearOperator):
        return [node]
    return [*_factors(node.left_linear_op), *_factors(node.right_linear_op)]


@convert.register
def _repeated(node: BatchRepeatLinearOperator) -> LinearOperator:
    base = convert(node.base_linear_op)
    return base.repeat(*node.batch_repeat, 1, 1) if isinstance(base, SquareOperator) else _without_a_rule(node)


@convert.register
def _over_outputs(node: KroneckerProductLinearOperator) -> LinearOperator:
    """``K ⊗ B``, as ``MultitaskKernel`` makes it."""
    if len(node.linear_ops) != 2 or not holds_our_covariance(node.linear_ops[0]):
        return _without_a_rule(node)
    over_inputs = convert(node.linear_ops[0])
    if isinstance(over_inputs, PriorOperator) and not over_inputs.noisy:
        x1 = x2 = over_inputs.x
    elif isinstance(over_inputs, CrossOperator):
        x1 = over_inputs.x1
        x2 = over_inputs.x2
    else:
        return _without_a_rule(node)
    if over_inputs.process.mixings or not node.linear_ops[1].is_square:
        return _without_a_rule(node)
    mixing = Mixing.correlated(EVERY_OUTPUT, in_float64(node.linear_ops[1], ASKED_FOR))
    return covariance_operator(*with_output_rows(over_inputs.process.mixed(mixing), x1, x2))
