"""The values of the type matrix, on omniORBpy.

`oracle.py oracle` serves the samples and judges what comes back. `oracle.py server` is an echo, and
`oracle.py client` a client, as matrix.cc describes them.
"""

import os
import sys
from collections.abc import Callable
from typing import Any

import Matrix as M
import Matrix__POA
from omniORB import CORBA, tcInternal

orb = CORBA.ORB_init(sys.argv)


class Token(M.Token):
    """A value that supports an interface has no default factory."""

    def __init__(self, where: Any = None) -> None:
        self.where = where


def type_code(ty: Any) -> Any:
    return CORBA.TypeCode(CORBA.id(ty))


def samples(ref: Any) -> dict[str, list[Any]]:
    """Two values for each case, which differ as little as they can."""

    def mixed(n: int = 0) -> Any:
        return M.Mixed(7, ref, 0.1, "odd", -3, 2**40 + n)

    def node(weight: float, following: Any = None) -> Any:
        return M.Node(ref, weight, following)

    def ring(size: int) -> Any:
        first = last = node(1.5)
        for _ in range(size - 1):
            first = node(1.5, first)
        last.next = first
        return first

    def tree(depth: int) -> Any:
        return M.Tree(ref, [tree(depth - 1) for _ in range(depth)])

    def bulk(last: float) -> Any:
        return M.Bulk(1, [n / 3 for n in range(5000)], bytes(range(256)) * 99, "x" * 9001, last)

    def in_any(ty: Any, value: Any) -> Any:
        return CORBA.Any(type_code(ty), value)

    shared, circle = node(2.5), M.Circle(ref, 3.0, ref, 1.0)
    inner = M.Group(ref, 1.0, None, ref, M.Circle(ref, 2.0, None, 0.5))
    return {
        "a_boolean": [True, False],
        "a_char": ["a", "\0"],
        "an_octet": [0, 255],
        "a_short": [-32768, 128],
        "an_unsigned_short": [65535, 255],
        "a_long": [-(2**31), 128],
        "an_unsigned_long": [2**31 - 1, 1],
        "a_long_long": [-(2**63), 128],
        "an_unsigned_long_long": [2**63 - 1, 1],
        "a_float": [1.5, -1.5],
        "a_double": [1e300, 1e-300],
        "a_fixed": [CORBA.fixed(9, 2, "1234567.89"), CORBA.fixed(9, 2, "-1234567.89")],
        "a_string": ["", "Grüße"],
        "a_wstring": ["Жук 世界", ""],
        "an_enum": [M.red, M.blue],
        "a_struct": [mixed(), mixed(1)],
        "bounded": [M.Bounds("12345678", [1, 2, 3, 4], ["abc", ""]), M.Bounds("", [], [])],
        "arrays": [
            M.Grid("abc", [[1.0, 2.0, 3.0], [4.0, 5.0, last]], [ref, None], [True, False])
            for last in (6.0, 7.0)
        ],
        "large": [bulk(1.0), bulk(2.0)],
        "large_with_references": [[mixed(n) for n in range(size)] for size in (200, 201)],
        "a_reference": [ref, None],
        "a_string_reference": [orb.object_to_string(ref), "IOR:not one"],
        "union_on_boolean": [M.OnBoolean(True, ref), M.OnBoolean(False, None)],
        "union_on_char": [M.OnChar("b", ref), M.OnChar("\0", 0.5)],
        "union_on_short": [M.OnShort(-1, ref), M.OnShort(2, 0.5)],
        "union_on_unsigned_short": [M.OnUShort(32000, ref), M.OnUShort(0, "other")],
        "union_on_long": [M.OnLong(-70000, ref), M.OnLong(1 << 20, mixed())],
        "union_on_unsigned_long": [M.OnULong(2000000000, ref), M.OnULong(0, 9)],
        "union_on_long_long": [M.OnLongLong(-5000000000, ref), M.OnLongLong(4, 2)],
        "union_on_unsigned_long_long": [M.OnULongLong(5000000000, ref), M.OnULongLong(1, "c")],
        "union_on_enum": [M.OnEnum(M.red, ref), M.OnEnum(M.green, 0.5)],
        "recursive": [tree(3), tree(0)],
        "a_type_code": [type_code(M.Tree), type_code(M.Twice)],
        "any_simple": [in_any(M.Echo, ref), CORBA.Any(CORBA.TC_double, 0.5)],
        "any_constructed": [
            in_any(M.Twice, M.Twice(mixed(), mixed(1))),
            CORBA.Any(CORBA.TC_any, in_any(M.OnEnum, M.OnEnum(M.red, ref))),
        ],
        "any_recursive": [in_any(M.Tree, tree(2)), in_any(M.Tree, tree(1))],
        "any_exception": [
            in_any(M.Carried, M.Carried(mixed(n), in_any(M.Echo, ref))) for n in (0, 1)
        ],
        "any_value": [in_any(M.Node, node(1.0, node(2.0))), in_any(M.Node, ring(2))],
        "value_plain": [node(1.0, node(2.0)), None],
        "value_shared": [M.Pair(shared, ref, shared), M.Pair(node(2.5), ref, node(2.5))],
        "value_cyclic": [ring(3), ring(1)],
        "value_boxed": [M.Boxes(mixed(), "one", "two"), M.Boxes(None, None, "two")],
        "value_truncatable": [circle, M.Shape(ref, 3.0)],
        "value_chunked_nested": [
            M.Group(ref, 9.0, circle, ref, inner),
            M.Group(ref, 9.0, circle, ref, circle),
        ],
        # The second of each is stitched from parts of the first and new ones.
        "each_any": [
            [in_any(M.Mixed, mixed(n)) for n in numbers] for numbers in ((0, 1, 2), (2, 3, 1))
        ],
        "each_value": [
            [node(n, node(0.5)) for n in weights] for weights in ((1.0, 2.0), (3.0, 2.0, 4.0))
        ],
        "each_truncatable": [
            [M.Circle(ref, n, ref, 1.0) for n in areas] for areas in ((1.0, 2.0), (3.0, 2.0, 4.0))
        ],
        "abstract_reference": [ref, None],
        "abstract_value": [Token(ref), Token(None)],
        "raising": [M.Carried(mixed(n), in_any(M.Echo, ref)) for n in (0, 1)],
        "both_ways": [mixed(), mixed(1)],
        # omniORBpy cannot read these. Clients compare them, and send the judge a part.
        "own_exception": [mixed(), mixed(1)],
        "a_long_double": [ref, ref],
        "a_wchar": [None, None],
    }


def outline(value: Any, references: list[str], seen: dict[int, int]) -> Any:
    """A value in plain terms. Its references go to `references`, and its sharing is kept."""

    def inner(part: Any) -> Any:
        return outline(part, references, seen)

    if isinstance(value, str) and value.startswith("IOR:0"):
        value = orb.string_to_object(value)
    if isinstance(value, CORBA.Object):
        references.append(orb.object_to_string(value))
        return "reference"
    if isinstance(value, (list, tuple)):
        return [inner(item) for item in value]
    if isinstance(value, CORBA.Any):
        return ["any", inner(value.typecode()), inner(value.value())]
    if isinstance(value, CORBA.TypeCode):
        count = int(value.member_count()) if value.kind() == CORBA.tk_struct else 0
        members = [(value.member_name(n), str(value.member_type(n).kind())) for n in range(count)]
        return [str(value.kind()), members]
    if isinstance(value, CORBA.ValueBase):
        if id(value) in seen:
            return ["shared", seen[id(value)]]
        seen[id(value)] = len(seen)
    if hasattr(value, "_d"):
        return [inner(value._d), inner(value._v)]
    if hasattr(value, "_NP_RepositoryId") and hasattr(value, "__dict__"):
        return [value._NP_RepositoryId, [(k, inner(v)) for k, v in sorted(vars(value).items())]]
    return repr(value)


class Echo(Matrix__POA.Echo):
    count = 0
    last: Any = None

    def note(self, value: Any) -> Any:
        self.count += 1
        self.last = value
        return value

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if not hasattr(M.Samples, "_d_" + name):
            raise AttributeError(name)
        return self.note

    def raising(self, content: Any, extra: Any) -> None:
        raise self.note(M.Carried(content, extra))

    def both_ways(self, kept: Any) -> tuple[Any, Any, Any]:
        return self.note(kept), kept, kept

    def calls(self) -> int:
        return self.count


class Oracle(Matrix__POA.Oracle):
    def __init__(self) -> None:
        self.echo = Echo()

    def aim(self, target: Any) -> None:
        self.target = orb.object_to_string(target)
        self.samples = samples(target)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if not hasattr(M.Samples, "_d_" + name):
            raise AttributeError(name)
        return lambda number: self.samples[name][number]

    def type_of(self, name: str) -> Any:
        return tcInternal.createTypeCode(getattr(M.Samples, "_d_" + name)[1][0])

    def judge(self) -> Any:
        return self.echo._this()

    def verdict(self, name: str, number: int) -> str:
        references: list[str] = []
        got = outline(self.echo.last, references, {})
        wanted = outline(self.samples[name][number], [], {})
        if got != wanted:
            return f"differs {ascii(got)[:300]}"
        places = {"own" if each == self.target else "other" for each in references}
        return " ".join(["same", *sorted(places)])

    def in_context(self, where: Any, context: Any) -> str:
        own = orb.object_to_string(where) == self.target
        return f"{context.get_values('unit')['unit']} {'own' if own else 'other'}"


def run(name: str, number: str, oracle: Any, echo: Any, judge: Any) -> str:
    if name == "in_context":
        context = orb.get_default_context()
        context.set_one_value("unit", number)
        return oracle.in_context(echo, context)
    if name == "raising":
        try:
            echo.raising(oracle.a_struct(int(number)), oracle.any_simple(0))
        except M.Carried as carried:
            try:
                judge.raising(carried.content, carried.extra)
            except M.Carried:
                return "done"
    elif name == "both_ways":
        judge.both_ways(echo.both_ways(oracle.a_struct(int(number)))[2])
    else:
        getattr(judge, name)(getattr(echo, name)(getattr(oracle, name)(int(number))))
    return "done"


def main() -> None:
    orb.register_value_factory(CORBA.id(M.Token), Token)
    orb.resolve_initial_references("RootPOA")._get_the_POAManager().activate()
    if sys.argv[1] != "client":
        servant = Oracle() if sys.argv[1] == "oracle" else Echo()
        print(orb.object_to_string(servant._this()), flush=True)
    for line in sys.stdin:
        name, number, *references = line.split()
        try:
            print(run(name, number, *map(orb.string_to_object, references)), flush=True)
        except (CORBA.SystemException, AttributeError) as error:
            print(type(error).__name__, flush=True)
    os._exit(0)


main()
