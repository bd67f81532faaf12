"""An omniidl back end that prints what `orbgate idl --operations` should."""

from typing import Any

from omniidl import idlast


def visit(declarations: list[Any]) -> None:
    for declaration in declarations:
        if isinstance(declaration, idlast.Module):
            visit(declaration.definitions())
        elif isinstance(declaration, idlast.Interface) and not declaration.local():
            for name in wire_names(declaration):
                print(declaration.repoId(), name)


def wire_names(interface: Any) -> set[str]:
    while isinstance(interface, idlast.Declarator):
        interface = interface.alias().aliasType().decl()
    interface = interface.fullDecl()
    names = {name for base in interface.inherits() for name in wire_names(base)}
    for each in interface.callables():
        if isinstance(each, idlast.Operation):
            names.add(each.identifier())
            continue
        accessors = ["_get_"] if each.readonly() else ["_get_", "_set_"]
        names.update(accessor + name for accessor in accessors for name in each.identifiers())
    return names


def run(tree: Any, _arguments: list[str]) -> None:
    visit(tree.declarations())
