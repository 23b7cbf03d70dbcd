"""Substitution and derivatives on the trees of study expressions."""

import ast
import copy
from collections.abc import Mapping

from glam_spark.study.expression import MEASURES, Expression, columns_in

_ZERO, _ONE = ast.Constant(0), ast.Constant(1)


def substituted(tree: ast.expr, recipes: Mapping[str, Expression]) -> ast.expr:
    """Return a copy of a tree with each name in `recipes` replaced by its definition.

    Names within those definitions are replaced in turn.
    """
    return _Substituter(recipes).visit(copy.deepcopy(tree))


class _Substituter(ast.NodeTransformer):
    def __init__(self, recipes: Mapping[str, Expression]) -> None:
        self._recipes = recipes

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self._recipes:
            return node
        return substituted(self._recipes[node.id].tree, self._recipes)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.args = [self.visit(argument) for argument in node.args]
        return node


def derivative(node: ast.expr, column: str) -> ast.expr:
    """Differentiate an expression in a column. Comparisons and other steps count as flat."""
    if column not in columns_in(node):
        return _ZERO
    match node:
        case ast.Name():
            return _ONE
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return ast.UnaryOp(sign, derivative(operand, column))
        case ast.BinOp(left=left, op=op, right=right):
            return _of_arithmetic(left, op, right, column)
        case ast.IfExp(test=test, body=body, orelse=other):
            return ast.IfExp(test, derivative(body, column), derivative(other, column))
        case ast.Call(func=ast.Name(id=function), args=arguments):
            return _of_call(function, arguments, column)
    return _ZERO


def _of_arithmetic(left: ast.expr, op: ast.operator, right: ast.expr, column: str) -> ast.expr:
    dleft, dright = derivative(left, column), derivative(right, column)
    match op:
        case ast.Add() | ast.Sub():
            return ast.BinOp(dleft, op, dright)
        case ast.Mult():
            return _sum(_product(dleft, right), _product(dright, left))
        case ast.Div():
            falling = _product(dright, ast.UnaryOp(ast.USub(), ast.BinOp(left, op, right)))
            return ast.BinOp(_sum(dleft, falling), op, right)
        case ast.Pow():
            lower = ast.BinOp(left, op, ast.BinOp(right, ast.Sub(), _ONE))
            growth = _product(ast.BinOp(left, op, right), _call("log", left))
            return _sum(_product(dleft, _product(right, lower)), _product(dright, growth))
        case ast.Mod():
            return dleft
    return _ZERO


def _of_call(function: str, arguments: list[ast.expr], column: str) -> ast.expr:
    if function in MEASURES:
        return _ZERO
    first, *others = arguments
    slope = derivative(first, column)
    if others:
        rest = _call(function, *others) if len(others) > 1 else others[0]
        takes_first: ast.expr = ast.UnaryOp(ast.Not(), _call("missing", first))
        if function != "coalesce":
            takes_first = ast.Compare(first, [ast.GtE() if function == "max" else ast.Lt()], [rest])
        return ast.IfExp(takes_first, slope, derivative(rest, column))
    outer = {
        "abs": ast.IfExp(ast.Compare(first, [ast.Lt()], [_ZERO]), ast.Constant(-1), _ONE),
        "cos": ast.UnaryOp(ast.USub(), _call("sin", first)),
        "exp": _call("exp", first),
        "log": ast.BinOp(_ONE, ast.Div(), first),
        "sin": _call("cos", first),
        "sqrt": ast.BinOp(ast.Constant(0.5), ast.Div(), _call("sqrt", first)),
    }
    return _product(slope, outer.get(function, _ZERO))


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


def _sum(a: ast.expr, b: ast.expr) -> ast.expr:
    if a is _ZERO or b is _ZERO:
        return b if a is _ZERO else a
    return ast.BinOp(a, ast.Add(), b)


def _product(a: ast.expr, b: ast.expr) -> ast.expr:
    """Multiply two trees. A factor of zero gives zero, even where the other is undefined."""
    if a is _ZERO or b is _ZERO:
        return _ZERO
    return b if a is _ONE else ast.BinOp(a, ast.Mult(), b)


def factors_of(node: ast.expr, power: int = 1) -> list[tuple[ast.expr, int]]:
    """Take a product apart into its factors, each with the power 1 or −1."""
    match node:
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as operator, right=right):
            other = -power if isinstance(operator, ast.Div) else power
            return [*factors_of(left, power), *factors_of(right, other)]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return [(ast.UnaryOp(ast.USub(), ast.Constant(1)), 1), *factors_of(operand, power)]
    return [(node, power)]


def product_of(factors: list[tuple[ast.expr, int]]) -> ast.expr:
    """Multiply factors with their powers into one tree: the inverse of `factors_of`."""
    product: ast.expr = ast.Constant(1)
    for factor, power in factors:
        product = ast.BinOp(product, ast.Mult() if power > 0 else ast.Div(), factor)
    return product
