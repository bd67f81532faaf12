// matrix.idl on omniORB. `matrix server` prints the IOR of an echo. `matrix client` reads lines of
// `CASE NUMBER ORACLE ECHO JUDGE`: it takes that sample, has it echoed, and gives that to the judge.
// The process is short-lived, so nothing is freed.
#include <atomic>
#include <iostream>
#include <sstream>
#include <type_traits>
#include <unistd.h>

#include "matrix.hh"

using std::string;
using namespace Matrix;

template <class Method> struct Signature;
template <class R, class C, class A> struct Signature<R (C::*)(A)> {
  using Result = R;
  using Argument = A;
};
#define RESULT(name) Signature<decltype(&_objref_Echo::name)>::Result
#define ARGUMENT(name) Signature<decltype(&_objref_Echo::name)>::Argument

// What the mapping returns as a pointer, it often takes as a reference.
template <class Argument, class Result> Argument as_argument(Result&& result) {
  if constexpr (std::is_reference_v<Argument> && std::is_pointer_v<std::decay_t<Result>>) return *result;
  else return result;
}

template <class Result, class Argument> Result copy(const Argument& value) {
  using Target = std::remove_pointer_t<Result>;
  if constexpr (!std::is_pointer_v<Result>) return value;
  else if constexpr (!std::is_pointer_v<Argument>) return new Target(value);
  else if constexpr (std::is_same_v<Target, char>) return CORBA::string_dup(value);
  else if constexpr (std::is_same_v<Target, CORBA::WChar>) return CORBA::wstring_dup(value);
  else if constexpr (std::is_base_of_v<CORBA::ValueBase, Target>) return CORBA::add_ref(value), value;
  else return Target::_duplicate(value);
}

class Mirror : public POA_Matrix::Echo {
  std::atomic<int> count{0};

 public:
#define CASE(name, Type) \
  RESULT(name) name(ARGUMENT(name) value) override { return count++, copy<RESULT(name)>(value); }
#include "cases.def"
#undef CASE

  void raising(const Mixed& content, const CORBA::Any& extra) override {
    count++;
    throw Carried(content, extra);
  }

  Mixed* both_ways(Mixed& kept, Mixed_out copied) override {
    count++;
    copied = new Mixed(kept);
    return new Mixed(kept);
  }

  CORBA::Long calls() override { return count; }
};

static CORBA::ORB_var orb;

static string run(const string& line) {
  std::istringstream words(line);
  string wanted, references[3];
  int number;
  words >> wanted >> number >> references[0] >> references[1] >> references[2];
  auto object = [&](int index) { return orb->string_to_object(references[index].c_str()); };
  Oracle_ptr oracle = Oracle::_narrow(object(0));
  Echo_ptr echo = Echo::_narrow(object(1)), judge = Echo::_narrow(object(2));
  // The oracle's ORB can read none of these three, so they are compared here.
  if (wanted == "a_wchar") {
    judge->a_reference(CORBA::Object::_nil());
    return echo->a_wchar(0x416 + number) == 0x416 + number ? "done" : "differs";
  }
  if (wanted == "own_exception") {
    CORBA::Any sample;
    const Carried* echoed;
    sample <<= Carried(*oracle->a_struct(number), *oracle->any_simple(0));
    if (!(*echo->any_exception(sample) >>= echoed)) return "differs";
    return judge->a_struct(echoed->content), "done";
  }
  if (wanted == "a_long_double") {
    Precise sample{};
    sample.where = oracle->a_reference(0);
    sample.number = 1.0L / (3 + number);
    Precise* echoed = echo->a_long_double(sample);
    judge->a_reference(echoed->where);
    return echoed->number == sample.number ? "done" : "differs";
  }
#define CASE(name, Type)                                                              \
  if (wanted == #name) {                                                              \
    auto sample = oracle->name(number);                                               \
    auto echoed = echo->name(as_argument<ARGUMENT(name)>(sample));                    \
    return judge->name(as_argument<ARGUMENT(name)>(echoed)), "done";                  \
  }
#include "cases.def"
  if (wanted == "both_ways") {
    Mixed* copied;
    echo->both_ways(*oracle->a_struct(number), copied);
    judge->both_ways(*copied, Mixed_var().out());
    return "done";
  }
  try {
    echo->raising(*oracle->a_struct(number), *oracle->any_simple(0));
  } catch (Carried& carried) {
    try {
      judge->raising(carried.content, carried.extra);
    } catch (Carried&) {
    }
  }
  return "done";
}

// A value that supports an interface gets no factory from the compiler.
class TokenFactory : public CORBA::ValueFactoryBase {
  struct Counted : OBV_Matrix::Token, CORBA::DefaultValueRefCountBase {};
  CORBA::ValueBase* create_for_unmarshal() override { return new Counted; }
};

int main(int argc, char** argv) {
  orb = CORBA::ORB_init(argc, argv);
  orb->register_value_factory("IDL:Matrix/Node:1.0", new Node_init);
  orb->register_value_factory("IDL:Matrix/Shape:1.0", new Shape_init);
  orb->register_value_factory("IDL:Matrix/Circle:1.0", new Circle_init);
  orb->register_value_factory("IDL:Matrix/Group:1.0", new Group_init);
  orb->register_value_factory("IDL:Matrix/Token:1.0", new TokenFactory);
  if (string(argv[1]) == "server") {
    PortableServer::POA::_narrow(orb->resolve_initial_references("RootPOA"))->the_POAManager()->activate();
    std::cout << orb->object_to_string((new Mirror)->_this()) << std::endl;
  }
  for (string line; std::getline(std::cin, line);) {
    try {
      std::cout << run(line) << std::endl;
    } catch (CORBA::SystemException& error) {
      std::cout << error._name() << std::endl;
    }
  }
  _exit(0);
}
