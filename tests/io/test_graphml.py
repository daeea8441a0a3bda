"""The parts of the GraphML specification that decide which ties a file holds."""

import pytest

from nct_torch.errors import InputError
from nct_torch.io.networks import read_network

pytestmark = pytest.mark.filterwarnings("error")

NAMESPACE = 'xmlns="http://graphml.graphdrawing.org/xmlns"'
NODES = '<node id="a"/><node id="b"/><node id="c"/>'
NAME_KEY = '<key id="k" for="node" attr.name="name" attr.type="string"/>'


def edge(source, target, attributes="", content=""):
    return f'<edge source="{source}" target="{target}" {attributes}>{content}</edge>'


def graph(*content, default="directed"):
    return f'<graph edgedefault="{default}">{"".join(content)}</graph>'


def named_nodes(*names):
    return "".join(
        f'<node id="n{index}"><data key="k">{name}</data></node>'
        for index, name in enumerate(names)
    )


@pytest.fixture
def read(tmp_path):
    def read(content, namespace=NAMESPACE, **options):
        (tmp_path / "ties.graphml").write_text(f"<graphml {namespace}>{content}</graphml>")
        return sorted(read_network(tmp_path / "ties.graphml", **options).to_numpy().tolist())

    return read


@pytest.mark.parametrize("namespace", ["", NAMESPACE, NAMESPACE.replace('ns"', 'ns/graphml"')])
def test_the_namespace_is_optional(read, namespace):
    assert read(graph(NODES, edge("a", "b")), namespace) == [["a", "b"]]


def test_each_nested_graph_has_ties_and_a_direction_of_its_own(read):
    inner = graph('<node id="d"/><node id="e"/>', edge("d", "e"), default="undirected")
    content = graph(NODES, f'<node id="family">{inner}</node>', edge("a", "d"))
    assert read(content) == [["a", "d"], ["d", "e"], ["e", "d"]]


@pytest.mark.parametrize(
    ("default", "first", "second"),
    [("directed", "", 'directed="false"'), ("undirected", 'directed="1"', "")],
)
def test_an_edge_can_override_the_direction_of_its_graph(read, default, first, second):
    content = graph(NODES, edge("a", "b", first), edge("b", "c", second), default=default)
    assert read(content) == [["a", "b"], ["b", "c"], ["c", "b"]]


def test_defaults_ports_and_edges_that_come_before_their_nodes(read):
    key = '<key id="w" attr.name="weight" attr.type="double"><default>2</default></key>'
    weighted = edge("b", "c", content='<data key="w">0.5</data>')
    nodes = NODES.replace('"a"/>', '"a"><port name="p"/></node>')
    content = key + graph(edge("a", "b", 'sourceport="p"'), weighted, nodes)
    assert read(content) == [["a", "b", 2], ["b", "c", 0.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NAME_KEY + graph(named_nodes("Ann", "Bo", "Ann"), edge("n0", "n1")), "both have the id"),
        (NAME_KEY + graph(named_nodes("7", "8", "7.0"), edge("n0", "n1")), "both have the id"),
        (NAME_KEY + graph(named_nodes("Ann", ""), edge("n0", "n1")), "'n1' have no id"),
        (graph(NODES, NODES, edge("a", "b")), "two nodes with the id 'a'"),
        (graph(NODES, edge("a", "b")) * 2, "holds 2 GraphML graphs"),
        (graph(NODES, edge("a", "b"), '<hyperedge><endpoint node="c"/></hyperedge>'), "hyperedge"),
        (graph('<node id="a"><locator/></node>', edge("a", "a")), "locator"),
        (graph(NODES, edge("a", "b"), default="both"), "'both' is not a direction"),
        (graph(NODES, edge("a", "b", 'directed="yes"')), "'yes' is not a direction"),
    ],
)
def test_a_graph_that_would_lose_or_merge_ties_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
