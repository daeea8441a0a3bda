"""Under torch.vmap and torch.compile, figures and gradients are those of plain calls."""

import pytest
import torch
from torch.testing import assert_close

import nct_torch as nct
from nct_torch import functional


def pipeline(data, graph, exposure=None):
    _, _, design, _, _, cluster = data
    joint = functional.joint_probabilities(design, graph, exposure=exposure)
    network = {"exposure": exposure, "check": False}

    def figures(p, w, y, policy):
        cell = functional.cells(w, graph, **network)
        pi = functional.probabilities(p, graph, **network)
        found = [functional.scores(y, cell, pi, effect="(0,1)-(0,0)", check=False).sum(-1)]
        found += functional.subgroup_effect(
            y, cell, pi, membership=policy, joint=joint, check=False
        )
        options = {"baseline": 0.25, "cluster": cluster, "estimator": "hajek"}
        found += functional.policy_value(policy, y, cell, pi, graph, **options, **network)
        return torch.stack(torch.broadcast_tensors(*found), -1)

    return figures


@pytest.mark.parametrize("mapped", range(4), ids=["p", "treatment", "outcome", "policy"])
def test_vmap_over_each_argument(data, mapped):
    _, edges, p, w, y, _ = data
    figures = pipeline(data, edges, nct.Exposure(0.5, over="two_hops", share=True))
    arguments = [p, w, y, 1 - p]
    arguments[mapped] = torch.stack([arguments[mapped], arguments[mapped].flip(0)])
    dims = tuple(0 if position == mapped else None for position in range(4))
    assert_close(torch.vmap(figures, dims)(*arguments), figures(*arguments))


def test_a_gradient_for_each_policy_of_a_batch(data):
    _, edges, p, w, y, _ = data
    figures = pipeline(data, edges)
    policies = torch.stack([p, 1 - p]).requires_grad_()
    found = torch.vmap(torch.func.grad(lambda policy: figures(p, w, y, policy).sum()))(policies)
    assert_close(found, torch.autograd.grad(figures(p, w, y, policies).sum(), policies)[0])


def test_checks_under_vmap_say_how_to_skip_them(data):
    _, edges, _, w, _, _ = data
    with pytest.raises(nct.InputError, match="check=False"):
        torch.vmap(lambda w: functional.cells(w, edges))(w[None])


def test_a_prepared_graph_compiles_whole_with_its_gradient(data):
    _, edges, p, w, y, _ = data
    graph = functional.Graph(edges, len(y), exposure=nct.Exposure(0.5, share=True))
    figures = pipeline(data, graph)
    compiled = torch.compile(figures, fullgraph=True, backend="eager", dynamic=False)
    policy = (1 - p).requires_grad_()
    found = compiled(p, w, y, policy)
    expected = figures(p, w, y, policy)
    assert_close(found, expected)
    assert_close(
        torch.autograd.grad(found.sum(), policy), torch.autograd.grad(expected.sum(), policy)
    )


def test_a_bare_edge_index_compiles_once_for_all_graphs_of_its_size():
    exposure = nct.Exposure([1, 3])

    def figures(p, edges):
        options = {"exposure": exposure, "check": False}
        cell = functional.cells(p > 0.5, edges, **options)
        pi = functional.probabilities(p, edges, **options)
        return cell, pi, functional.policy_value(1 - p, p, cell, pi, edges, **options).estimate

    compiled = torch.compile(figures, fullgraph=True, backend="eager", dynamic=False)
    generator = torch.Generator().manual_seed(0)
    p = torch.rand(10, generator=generator)
    star = torch.stack([torch.arange(18) % 10, torch.zeros(18, dtype=torch.long)])
    for edges in (star, star.flip(0), *torch.randint(10, (20, 2, 18), generator=generator)):
        assert_close(compiled(p, edges), figures(p, edges))
