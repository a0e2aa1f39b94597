import copy
import importlib
import subprocess
import sys

import numpy as np
import pytest
from conformance import (
    assert_close,
    check_conformance,
    converter,
    lines_in_a_plane,
    lopsided_kernel,
    random,
    run_examples,
    stack,
)

import pgdk_bridge as pb

SHAPE = (6, 5)


@pytest.fixture
def torch():
    return stack("torch")


@pytest.fixture
def layer(torch):
    from pgdk_bridge.adapters.torch import OperatorLayer

    return OperatorLayer


@pytest.fixture
def A():
    P = pb.LineProjector(*lines_in_a_plane(4, 7), pb.Grid(SHAPE, 2))
    return P @ pb.GaussianBlur(SHAPE, 3, 2) @ lopsided_kernel(SHAPE)


def dense(A):
    return A(np.eye(30).reshape(*SHAPE, 30)).reshape(-1, 30)


@pytest.mark.parametrize("kind", ["torch", "torch-cuda"])
def test_jacobians_are_the_matrix_and_its_transpose(torch, A, kind):
    jacobian, convert = torch.autograd.functional.jacobian, converter(kind)
    assert_close(jacobian(A, convert(random(SHAPE))).reshape(28, 30), dense(A))
    assert_close(jacobian(A.adjoint, convert(random(A.out_shape))).reshape(30, 28), dense(A).T)


def test_second_derivatives(torch, A):
    hessian = torch.autograd.functional.hessian(lambda x: A(x).square().sum() / 2, torch.ones(SHAPE))
    assert_close(hessian.reshape(30, 30), dense(A).T @ dense(A))


@pytest.mark.parametrize("dtype", ["float64", "float16", "bfloat16"])
def test_the_gradient_has_the_inputs_type_and_shape_and_results_may_change_in_place(torch, A, dtype):
    x = torch.ones((6, 1, 5, 3), dtype=getattr(torch, dtype), requires_grad=True)
    A(x).mul_(2).sum().backward()
    assert x.grad.dtype == x.dtype
    assert_close(x.grad[:, 0, :, 2], 2 * dense(A).sum(0).reshape(SHAPE), 0.01)
    with torch.no_grad():
        assert not A(x).requires_grad


def test_the_layer_conforms_and_treats_each_item_alone(torch, A, layer):
    forward, back = copy.deepcopy(layer(A)), layer(A.H)
    pair = (lambda x: forward(torch.tensor(x)), lambda y: back(torch.tensor(y)))
    check_conformance(pb.as_operator(pair, in_shape=SHAPE, out_shape=A.out_shape), subsets=())
    batch, weights = torch.tensor(random((3, 2, *SHAPE)), requires_grad=True), random((3, 2, *A.out_shape), 1)
    (result := forward(batch)).backward(torch.tensor(weights))
    assert_close(result.view(6, 28), random((6, 30)) @ dense(A).T)
    assert_close(batch.grad.view(6, 30), weights.reshape(6, 28) @ dense(A))
    with pytest.raises(pb.InputError, match="frames in front"):
        forward(torch.ones((*SHAPE, 4)))


def test_without_torch_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "pgdk_bridge.adapters.torch", raising=False)
    with pytest.raises(ImportError, match="pip install torch"):
        importlib.import_module("pgdk_bridge.adapters.torch")


def test_wrapping_imports_no_stack():
    stacks = {"torch", "cupy", "stir", "pytomography", "parallelproj"}
    code = f"import sys, numpy, pgdk_bridge as pb; pb.as_operator(numpy.eye(2)); print(sys.modules.keys() & {stacks})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_docs_examples(torch):
    made = run_examples("pytorch.md")
    result, truth = made["result"], made["truth"]
    assert (result.image - truth).norm() < 0.7 * (result.osem - truth).norm()
    assert_close(made["alpha"].grad, made["A"].adjoint(1 - made["counts"] / made["expected"]), 1e-4)
    assert made["batch"].shape == (8, 1, 30, 24) and made["network"][0].weight.grad.all()
