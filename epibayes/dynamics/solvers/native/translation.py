"""From the subset of Python that `language` describes to LLVM's intermediate representation."""

from __future__ import annotations

import ast
import itertools
import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

_TYPES = {"float": "double", "int": "i64", "bool": "i1", "None": "void"}
_TYPES |= {"Reals": "*double", "Integers": "*i64", "Places": "*i32"}
_CASTS = {"reals": "*double", "integers": "*i64", "places": "*i32"}
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_INTEGERS = {ast.Add: "add nsw", ast.Sub: "sub nsw", ast.Mult: "mul nsw", ast.Mod: "srem"}
_ON_INTEGERS |= {ast.FloorDiv: "sdiv", ast.BitAnd: "and", ast.BitOr: "or", ast.RShift: "ashr"}
_TESTS = {ast.Lt: "olt slt", ast.LtE: "ole sle", ast.Gt: "ogt sgt", ast.GtE: "oge sge"}
_TESTS |= {ast.Eq: "oeq eq", ast.NotEq: "une ne"}
_INTRINSICS = {"exp", "log", "pow", "sqrt", "sin", "cos", "fabs", "floor", "ceil", "trunc", "rint"}
_ATTRIBUTES = {"inline": "alwaysinline", "outline": "noinline"}


class Value(NamedTuple):
    """An operand. A kind that starts with * is a pointer to the rest."""

    kind: str
    text: str

    def __str__(self) -> str:
        return f"{_llvm(self.kind)} {self.text}"


def _llvm(kind: str) -> str:
    return "ptr" if kind[0] == "*" else kind


def _literal(number: float) -> Value:
    if isinstance(number, int):
        return Value("i1" if isinstance(number, bool) else "i64", str(int(number)))
    return Value("double", "0x" + struct.pack(">d", number).hex())


def translate(source: str, entries: Sequence[str]) -> str:
    """The `entries` of `source`, and all that they call. Imports are ignored."""
    module = _Module(source, entries)
    functions = [_Function(module, name, name in entries).text() for name in module.wanted]
    return "\n".join([*module.declarations.values(), *functions])


class _Module:
    def __init__(self, source: str, entries: Sequence[str]) -> None:
        body = ast.parse(source).body
        self.functions = {node.name: node for node in body if isinstance(node, ast.FunctionDef)}
        self.constants: dict[str, object] = {"math": math}
        assignments: list[ast.stmt] = [node for node in body if isinstance(node, ast.Assign)]
        exec(compile(ast.Module(assignments, []), "<constants>", "exec"), self.constants)
        self.declarations: dict[str, str] = {}
        self.entries, self.wanted = entries, list(entries)

    def symbol(self, name: str) -> str:
        """A private function must not take the name of one in the C library."""
        return f"@{name}" if name in self.entries else f"@own.{name}"

    def signature(self, name: str) -> tuple[str, list[str]]:
        node = self.functions[name]
        notes = (node.returns, *(argument.annotation for argument in node.args.args))
        result, *arguments = (_TYPES[ast.unparse(note)] for note in notes if note)
        return result, arguments


class _Function:
    """Every variable has a slot on the stack, which LLVM then moves into registers."""

    def __init__(self, module: _Module, name: str, exported: bool) -> None:
        self.module, self.node, self.exported = module, module.functions[name], exported
        self.slots: dict[str, Value] = {}
        self.unrolling: dict[str, int] = {}
        self.lines: list[str] = []
        self.loops: list[tuple[str, str]] = []  # where `continue` and `break` lead
        self.numbers = itertools.count()
        self.result, self.arguments = module.signature(name)

    def text(self) -> str:
        header = []
        for argument, kind in zip(self.node.args.args, self.arguments, strict=True):
            self.assign(ast.Name(argument.arg), Value(kind, f"%given.{argument.arg}"))
            header.append(f"{_llvm(kind)}{' noalias' * (kind[0] == '*')} %given.{argument.arg}")
        self.block(self.node.body)
        marks = " ".join(_ATTRIBUTES[ast.unparse(mark)] for mark in self.node.decorator_list)
        name = f"{_llvm(self.result)} {self.module.symbol(self.node.name)}"
        return "\n".join(
            [
                f"define {'' if self.exported else 'internal'} {name}({', '.join(header)})",
                f"nounwind {marks} {{",
                *(f"{slot.text} = alloca {_llvm(slot.kind)}" for slot in self.slots.values()),
                *self.lines,
                "ret void }" if self.result == "void" else "unreachable }",
            ]
        )

    def emit(self, kind: str, instruction: str) -> Value:
        name = f"%v{next(self.numbers)}"
        self.lines.append(instruction if kind == "void" else f"{name} = {instruction}")
        return Value(kind, name)

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self.numbers)}" for _ in range(count)]

    def jump(self, target: str, following: str) -> None:
        self.lines += [f"br label %{target}", f"{following}:"]

    def branch(self, test: ast.expr, yes: str, no: str) -> None:
        self.lines += [f"br {self.value(test, 'i1')}, label %{yes}, label %{no}", f"{yes}:"]

    def block(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.statement(statement)

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=items)):
                for target, value in zip(targets, [self.value(i) for i in items], strict=True):
                    self.assign(target, value)
            case ast.Assign(targets=[target], value=item):
                self.assign(target, self.value(item))
            case ast.AugAssign(target=target, op=op, value=item):
                loose = isinstance(target, ast.Name) and isinstance(op, ast.Add)
                self.assign(target, self.binary(op, self.value(target), self.value(item), loose))
            case ast.If():
                yes, no, after = self.labels(3)
                self.branch(node.test, yes, no)
                self.block(node.body)
                self.jump(after, no)
                self.block(node.orelse)
                self.jump(after, after)
            case ast.While():
                self.loop(node.test, node.body, [])
            case ast.For(target=ast.Name() as name, iter=ast.Call(func=ast.Name(id="unrolled"))):
                for number in self.folded(node.iter):
                    self.unrolling[name.id] = number
                    self.block(node.body)
                self.unrolling.pop(name.id, None)
            case ast.For(target=name, iter=ast.Call(func=ast.Name(id="range"), args=bounds)):
                stride = self.folded(bounds[2]) if len(bounds) > 2 else 1
                first, stop = bounds[:2] if len(bounds) > 1 else (ast.Constant(0), bounds[0])
                limit = ast.Name(f"limit.{next(self.numbers)}")
                self.assign(limit, self.value(stop))
                self.assign(name, self.value(first))
                test = ast.Compare(name, [ast.Lt() if stride > 0 else ast.Gt()], [limit])
                advance = ast.Assign([name], ast.BinOp(name, ast.Add(), ast.Constant(stride)))
                self.loop(test, node.body, [advance])
            case ast.Break() | ast.Continue():
                self.jump(self.loops[-1][isinstance(node, ast.Break)], *self.labels(1))
            case ast.Return(value=result):
                given = self.value(result, self.result) if result else "void"
                self.lines += [f"ret {given}", f"{self.labels(1)[0]}:"]
            case ast.Expr(value=ast.Call() as item):
                self.value(item)
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                pass
            case _:
                raise NotImplementedError(f"cannot compile: {ast.unparse(node)}")

    def folded(self, node: ast.expr) -> Any:
        """The value of an expression in constants."""
        return eval(ast.unparse(node), self.module.constants | self.unrolling | {"unrolled": range})

    def loop(self, test: ast.expr, body: Sequence[ast.stmt], last: Sequence[ast.stmt]) -> None:
        head, inside, again, after = self.labels(4)
        self.jump(head, head)
        self.branch(test, inside, after)
        self.loops.append((again, after))
        self.block(body)
        self.loops.pop()
        self.jump(again, again)
        self.block(last)
        self.jump(head, after)

    def assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            kind, place = self.slots.setdefault(target.id, Value(value.kind, f"%at.{target.id}"))
        else:
            pointer = self.element(target)
            kind, place = pointer.kind[1:], pointer.text
        assert kind != "i1" or value.kind == "i1", f"{ast.unparse(target)} began as a bool"
        self.lines.append(f"store {self.cast(value, kind)}, ptr {place}")

    def element(self, node: ast.expr) -> Value:
        assert isinstance(node, ast.Subscript)
        return self.binary(ast.Add(), self.value(node.value), self.value(node.slice))

    def cast(self, value: Value, kind: str) -> Value:
        if value.kind == kind:
            return value
        if kind == "i1":
            test = "fcmp une double" if value.kind == "double" else "icmp ne i64"
            return self.emit(kind, f"{test} {value.text}, zeroinitializer")
        how = {"i1 double": "uitofp", "i64 double": "sitofp", "i1 i64": "zext", "i32 i64": "sext"}
        return self.emit(kind, f"{how[f'{value.kind} {kind}']} {value} to {kind}")

    def alike(self, a: Value, b: Value) -> tuple[Value, Value]:
        kind = a.kind if a.kind == b.kind else "double" if "double" in (a.kind, b.kind) else "i64"
        return self.cast(a, kind), self.cast(b, kind)

    def binary(self, op: ast.operator, a: Value, b: Value, loose: bool = False) -> Value:
        if a.kind[0] == "*" and isinstance(op, ast.Add):
            return self.emit(a.kind, f"getelementptr inbounds {a.kind[1:]}, {a}, {b}")
        a, b = self.alike(self.cast(a, "double") if isinstance(op, ast.Div) else a, b)
        if a.kind == "double":
            flags = "arcp contract nsz" + " reassoc" * loose
            return self.emit(a.kind, f"{_ON_FLOATS[type(op)]} {flags} {a}, {b.text}")
        return self.emit(a.kind, f"{_ON_INTEGERS[type(op)]} {a}, {b.text}")

    def compare(self, op: ast.cmpop, a: Value, b: Value) -> Value:
        a, b = self.alike(a, b)
        real, whole = _TESTS[type(op)].split()
        test = f"fcmp {real}" if a.kind == "double" else f"icmp {whole}"
        return self.emit("i1", f"{test} {a}, {b.text}")

    def select(self, test: Value, a: Value, b: Value) -> Value:
        a, b = self.alike(a, b)
        return self.emit(a.kind, f"select {test}, {a}, {b}")

    def value(self, node: ast.expr, kind: str | None = None) -> Value:
        """Both sides of `and`, `or` and a conditional expression are always evaluated."""
        if kind:
            return self.cast(self.value(node), kind)
        match node:
            case ast.Constant(value=int() | float() as number):
                return _literal(number)
            case ast.Name(id=name) if name in self.slots and name not in self.unrolling:
                slot = self.slots[name]
                return self.emit(slot.kind, f"load {_llvm(slot.kind)}, ptr {slot.text}")
            case ast.Name(id=name):
                return self.constant(name)
            case ast.Attribute(attr=name):
                return _literal(getattr(math, name))
            case ast.Subscript():
                pointer = self.element(node)
                item = self.emit(pointer.kind[1:], f"load {pointer.kind[1:]}, {pointer}")
                return self.cast(item, "i64") if item.kind == "i32" else item
            case ast.BinOp():
                return self.binary(node.op, self.value(node.left), self.value(node.right))
            case ast.UnaryOp(op=ast.Not()):
                return self.emit("i1", f"xor {self.value(node.operand, 'i1')}, true")
            case ast.UnaryOp(op=ast.USub()):
                return self.binary(ast.Mult(), self.value(node.operand), _literal(-1))
            case ast.Compare():
                sides = [self.value(side) for side in (node.left, *node.comparators)]
                return self.joined("and", list(map(self.compare, node.ops, sides, sides[1:])))
            case ast.BoolOp():
                tests = [self.value(item, "i1") for item in node.values]
                return self.joined("and" if isinstance(node.op, ast.And) else "or", tests)
            case ast.IfExp():
                sides = [self.value(node.body), self.value(node.orelse)]
                return self.select(self.value(node.test, "i1"), *sides)
            case ast.Call(func=ast.Attribute(attr=name)):
                return self.mathematical(name, [self.value(item, "double") for item in node.args])
            case ast.Call(func=ast.Name(id=name)):
                return self.call(name, [self.value(item) for item in node.args])
        raise NotImplementedError(f"cannot compile: {ast.unparse(node)}")

    def joined(self, op: str, tests: list[Value]) -> Value:
        result = tests[0]
        for test in tests[1:]:
            result = self.emit("i1", f"{op} {result}, {test.text}")
        return result

    def constant(self, name: str) -> Value:
        known = self.unrolling[name] if name in self.unrolling else self.module.constants[name]
        if isinstance(known, int | float):
            return _literal(known)
        assert isinstance(known, tuple)
        whole = all(isinstance(item, int) for item in known)
        kind = "i64" if whole else "double"
        items = ", ".join(str(_literal(item if whole else float(item))) for item in known)
        array = f"@{name} = private unnamed_addr constant [{len(known)} x {kind}] [{items}]"
        self.module.declarations[name] = array
        return Value(f"*{kind}", f"@{name}")

    def external(self, name: str, result: str, given: Sequence[Value], marks: str = "") -> Value:
        kinds = ", ".join(_llvm(value.kind) for value in given)
        self.module.declarations[name] = f"declare {_llvm(result)} @{name}({kinds}) {marks}"
        return self.emit(result, f"call {_llvm(result)} @{name}({', '.join(map(str, given))})")

    def mathematical(self, name: str, given: Sequence[Value]) -> Value:
        if name == "isfinite":
            return self.compare(ast.Lt(), self.mathematical("fabs", given), _literal(math.inf))
        name = f"llvm.{name}.f64" if name in _INTRINSICS else name
        return self.external(name, "double", given, "nounwind willreturn memory(none)")

    def call(self, name: str, given: list[Value]) -> Value:
        if name in self.module.functions:
            result, kinds = self.module.signature(name)
            self.module.wanted += [name] * (name not in self.module.wanted)
            passed = (str(self.cast(*pair)) for pair in zip(given, kinds, strict=True))
            callee = f"{_llvm(result)} {self.module.symbol(name)}"
            return self.emit(result, f"call {callee}({', '.join(passed)})")
        first, *rest = given
        match name:
            case "min" | "max":  # as in Python, a NaN counts only in the first place
                for other in rest:
                    beats = self.compare(ast.Lt() if name == "min" else ast.Gt(), other, first)
                    first = self.select(beats, other, first)
                return first
            case "abs":
                return self.mathematical("fabs", given)
            case "int":
                return self.emit("i64", f"fptosi {first} to i64")
            case "allocate":
                size = self.binary(ast.Mult(), first, _literal(8))
                return self.external("malloc", "*double", [size])
            case "release":
                return self.external("free", "void", given)
            case "address":
                return self.emit("i64", f"ptrtoint {first} to i64")
            case "increment":
                return self.emit("i64", f"atomicrmw add {first}, i64 1 monotonic")
            case "exchange":
                return self.emit("i64", f"atomicrmw xchg {first}, {rest[0]} seq_cst")
            case "call":
                target = self.emit("*i8", f"inttoptr {first} to ptr")
                return self.emit("i64", f"call i64 {target.text}({', '.join(map(str, rest))})")
        return self.emit(_CASTS[name], f"inttoptr {first} to ptr")
