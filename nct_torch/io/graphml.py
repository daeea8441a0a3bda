"""Reading GraphML, including nested graphs and graphs with both directed and undirected edges.

The reader in NetworkX is not used because it loses the ties of nested graphs.
"""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io.cells import plain_id
from nct_torch.io.grid import Grid, Metadata, fold, named_grid, reporting_damage, tidy, to_cells
from nct_torch.io.matrices import UnitOrder, UnitsNeededError

Attributes = dict[str, Any]
# The values of a graph's attribute "edgedefault", and of an edge's attribute "directed".
_IS_DIRECTED = {"directed": 1, "true": 1, "1": 1, "undirected": 0, "false": 0, "0": 0}


def graphml_grid(
    data: bytes, name: str, order: UnitOrder | None, unit: str | None, cluster: str | None
) -> Grid:
    """Return an edge list with the edges' attributes. An undirected edge is listed both ways."""
    with reporting_damage(name, "a GraphML"):
        nodes, edges = _read_graph(ElementTree.fromstring(data), name)
    clusters = _node_attribute(nodes, cluster)
    ids = _node_ids(nodes, name, order, unit)
    first_nodes: dict[tuple[Any, str], str] = {}
    for node, label in ids.items():
        first = first_nodes.setdefault((clusters.get(node), plain_id(tidy(label))), node)
        if first != node:
            raise InputError(
                f"{name}: the nodes {first!r} and {node!r} both have the id {label!r}. Give each "
                "node a different id. If ids start again in each cluster, give `cluster`."
            )
    rows = []
    for source, target, attributes in edges:
        if clusters.get(source) != clusters.get(target):
            raise InputError(
                f"{name}: the edge from {source!r} to {target!r} joins two values of {cluster!r}. "
                "Ties between clusters need ids that do not repeat, and no `cluster` here."
            )
        row = attributes | {"source": ids[source], "target": ids[target]}
        rows.append(row | {cluster: clusters.get(source)} if clusters else row)
    frame = pd.DataFrame(rows, dtype=object)
    return named_grid(name, [(key, to_cells(values), Metadata()) for key, values in frame.items()])


def _read_graph(
    root: Element, name: str
) -> tuple[dict[str, Attributes], list[tuple[str, str, Attributes]]]:
    """Return the attributes of each node, and the source, target and attributes of each tie."""
    graphs = root.findall("{*}graph")
    if len(graphs) != 1:
        raise InputError(
            f"{name} holds {len(graphs)} GraphML graphs. Save the network in a file of its own."
        )
    keys = {key.get("id"): key for key in root.findall("{*}key")}
    nodes, groups, edges = {}, {}, []
    for tag in ("hyperedge", "locator"):
        if root.find(f".//{{*}}{tag}") is not None:
            raise InputError(f"{name} has a <{tag}>, which is not supported. Use plain edges.")
    for kind, element, default in _walk(graphs[0], "undirected"):
        attributes = _attributes(element, kind, keys)
        if kind == "edge":
            source, target = element.attrib["source"], element.attrib["target"]
            edges.append((source, target, attributes))
            if (direction := element.get("directed", default).lower()) not in _IS_DIRECTED:
                raise InputError(
                    f"{name}: {direction!r} is not a direction in GraphML. Correct it."
                )
            if not _IS_DIRECTED[direction] and source != target:
                edges.append((target, source, attributes))
        elif (node := element.attrib["id"]) in nodes or node in groups:
            raise InputError(f"{name} has two nodes with the id {node!r}. Give each its own id.")
        elif element.find("{*}graph") is None:
            nodes[node] = attributes
        else:
            groups[node] = attributes
    if not edges:
        raise InputError(f"{name} has no edges.")
    # A node that contains a nested graph counts as a unit only if an edge starts or ends at it.
    for source, target, _ in edges:
        for node in (source, target):
            nodes.setdefault(node, groups.get(node, {}))
    return nodes, edges


def _walk(graph: Element, default: str) -> Iterator[tuple[str, Element, str]]:
    """Yield each node and edge, even in nested graphs, as (tag, element, default direction)."""
    default = graph.get("edgedefault", default)
    for element in graph:
        kind = element.tag.rpartition("}")[2]
        if kind in ("node", "edge"):
            yield kind, element, default
            for nested in element.findall("{*}graph"):
                yield from _walk(nested, default)


def _attributes(element: Element, kind: str, keys: dict[Any, Element]) -> Attributes:
    """Return a node's or edge's attributes by name, with defaults from the <key> elements."""
    texts = {
        key_id: key.findtext("{*}default")
        for key_id, key in keys.items()
        if key.get("for", "all") in (kind, "all")
    }
    texts |= {data.attrib["key"]: data.text for data in element.findall("{*}data")}
    label = element.findtext("{*}data//{*}NodeLabel", "").strip()  # A node's name in yEd.
    attributes: Attributes = {"label": label} if label else {}
    for key_id, text in texts.items():
        if text and text.strip():
            is_float = keys[key_id].get("attr.type") in ("float", "double")
            attributes[keys[key_id].get("attr.name", key_id)] = float(text) if is_float else text
    return attributes


def _node_attribute(nodes: dict[str, Attributes], wanted: str | None) -> dict[str, Any]:
    """Return each node's value of the attribute named `wanted`, ignoring the name's letter case."""
    return {
        node: value
        for node, attributes in nodes.items()
        for key, value in attributes.items()
        if wanted is not None and fold(key) == fold(wanted)
    }


def _node_ids(
    nodes: dict[str, Attributes], name: str, order: UnitOrder | None, unit: str | None
) -> dict[str, Any]:
    """Return the unit id of each node."""
    # The programs igraph and yEd call the nodes n0, n1, ... and store the ids in an attribute.
    numbered = list(nodes) == [f"n{index}" for index in range(len(nodes))]
    if any("::" in node for node in nodes):  # yEd numbers nested nodes as n0::n1.
        numbered = all(re.fullmatch(r"n\d+(::n\d+)*", node) for node in nodes)
    ids = _node_attribute(nodes, unit)
    if not ids and (not numbered or (order is not None and set(nodes) <= set(order.texts))):
        return {node: node for node in nodes}
    for attribute in ("name", "id", "label"):
        ids = ids or _node_attribute(nodes, attribute)
    if ids:
        if without_id := [node for node in nodes if node not in ids]:
            raise InputError(f"{name}: the nodes {some(without_id)} have no id. Give each an id.")
        return ids
    if order is None or len(order) != len(nodes):
        raise UnitsNeededError(
            f"{name} only numbers its {len(nodes):,} nodes. Give them an attribute called 'name' "
            "with their ids, list the ids in `matrix_ids`, or give `units` in the nodes' order."
        )
    return dict(zip(nodes, order.ids.tolist(), strict=True))
