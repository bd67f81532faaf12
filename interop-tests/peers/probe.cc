// probe.idl on omniORB. `probe server` prints its IOR and serves. `probe client` answers each
// command on standard input with a line. ProbePeer.java does the same on JacORB.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <iostream>
#include <map>
#include <mutex>
#include <set>
#include <sstream>
#include <thread>
#include <unistd.h>
#include <vector>

#include "probe.hh"

#include <omniORB4/sslContext.h>

using std::string;
using Lock = std::unique_lock<std::mutex>;

static CORBA::ORB_var orb;
static PortableServer::POA_var poa;
static std::mutex mutex;
static std::condition_variable gate;
static bool released;
static std::map<string, int> counts;

static Probe::Cell_ptr cell_named(const string& name);

class Cell : public POA_Probe::Cell {
  const string name;
  std::atomic<int> value{0};

  static void count(const char* operation) {
    Lock lock(mutex);
    counts[operation]++;
  }

  static void hold(const char* operation) {
    Lock lock(mutex);
    counts[operation]++;
    gate.wait(lock, [] { return released; });
  }

  static void compute(int cells, int pause) {
    static std::mutex processor;
    Lock busy(processor);
    std::this_thread::sleep_for(std::chrono::microseconds(long{cells} * pause));
    Lock lock(mutex);
    counts["cells"] += cells;
  }

 public:
  explicit Cell(string name) : name(name) {}

  Probe::Cells* links() override {
    count("links");
    int size = 0, own = 0;
    auto* found = new Probe::Cells;
    found->length(sscanf(name.c_str(), "%d/%d", &size, &own) == 2 ? 3 : 0);
    for (unsigned at = 0; at < found->length(); at++) {
      (*found)[at] = cell_named(std::to_string(size) + "/" + std::to_string((3 * own + 1 + at) % size));
    }
    return found;
  }

  Probe::Longs* scaled(const Probe::Longs& values, CORBA::Long pause) override {
    compute(values.length(), pause);
    auto* results = new Probe::Longs(values);
    for (unsigned at = 0; at < values.length(); at++) (*results)[at] = values[at] * 10 + value;
    return results;
  }

  Probe::Table* yearly(const Probe::Names& stations, CORBA::Short first, CORBA::Short last, CORBA::Long pause) override {
    if (last < first) throw CORBA::BAD_PARAM(0, CORBA::COMPLETED_NO);
    compute(stations.length() * (last - first + 1), pause);
    auto* table = new Probe::Table;
    table->length(stations.length());
    for (unsigned row = 0; row < stations.length(); row++) {
      (*table)[row].length(last - first + 1);
      for (int year = first; year <= last; year++) (*table)[row][year - first] = atoi(stations[row]) * 10000 + year + value;
    }
    return table;
  }

  CORBA::Long get() override { return count("get"), value.load(); }

  CORBA::Long get_held() override {
    int taken = value;
    hold("get_held");
    return taken;
  }

  char* greet(const char* name) override {
    count("greet");
    return CORBA::string_dup((string("hello ") + name).c_str());
  }

  CORBA::Long letters(const char* text) override {
    return std::count_if(text, text + strlen(text), [](char byte) { return (byte & 0xc0) != 0x80; });
  }

  // Neither this nor `nothing` counts or copies: they are what the benchmarks compare with.
  Probe::Octets* blob(CORBA::Long size) override {
    static auto* zeros = static_cast<CORBA::Octet*>(calloc(256 << 20, 1));
    return new Probe::Octets(size, size, zeros, false);
  }

  void nothing() override {}

  Probe::Cell_ptr child(const char* name) override { return count("child"), cell_named(name); }

  void evict(const char* name) override { throw Probe::Moved(Probe::Cell_var(cell_named(name))); }

  CORBA::Boolean is_mine(Probe::Cell_ptr cell) override {
    try {
      poa->reference_to_servant(cell)->_remove_ref();
      return true;
    } catch (CORBA::UserException&) {
      return false;
    }
  }

  CORBA::Long ask(Probe::Cell_ptr cell) override { return cell->get(); }
  void set(CORBA::Long next) override { count("set"), value = next; }
  void poke(CORBA::Long next) override { count("poke"), value = next; }
  void set_held(CORBA::Long next) override { hold("set_held"), value = next; }
  void post(CORBA::Long next) override { hold("post"), value = next, count("posted"); }
  void die() override { _exit(1); }

  CORBA::Long calls(const char* operation) override {
    Lock lock(mutex);
    return counts[operation];
  }

  void release() override {
    Lock lock(mutex);
    released = true;
    gate.notify_all();
  }
};

// The object key is the name, so references outlive the process.
static Probe::Cell_ptr cell_named(const string& name) {
  PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId(name.c_str());
  try {
    PortableServer::Servant_var<Cell> servant = new Cell(name);
    poa->activate_object_with_id(id, servant);
  } catch (PortableServer::POA::ObjectAlreadyActive&) {
  }
  return Probe::Cell::_narrow(CORBA::Object_var(poa->id_to_reference(id)));
}

static string text(Probe::Cell_ptr cell) { return CORBA::String_var(orb->object_to_string(cell)).in(); }

template <class Call>
static string attempt(Call call) {
  try {
    return call();
  } catch (Probe::Moved& moved) {
    return text(moved.to);
  } catch (CORBA::SystemException& error) {
    const char* completed[] = {" YES", " NO", " MAYBE"};
    return error._name() + string(completed[error.completed()]);
  }
}

// Makes `count` calls on each of `threads` threads. Returns the p50 and p99 in nanoseconds.
static string measure(Probe::Cell_ptr cell, const string& operation, int size, int threads, int count) {
  std::vector<long> times(threads * count);
  std::vector<std::thread> running;
  static std::atomic<long> unique;
  for (int thread = 0; thread < threads; thread++) {
    running.emplace_back([&, thread] {
      for (int call = 0; call < count; call++) {
        // For `greet`, the size is how many names there are, or 0 for a new one each time.
        long number = unique++;
        string name = size ? std::to_string(number * 7919 % size) : "new" + std::to_string(number);
        auto start = std::chrono::steady_clock::now();
        if (operation == "blob") delete cell->blob(size);
        else if (operation == "greet") CORBA::string_free(cell->greet(name.c_str()));
        else cell->nothing();
        times[thread * count + call] = (std::chrono::steady_clock::now() - start).count();
      }
    });
  }
  for (auto& thread : running) thread.join();
  std::sort(times.begin(), times.end());
  return std::to_string(times[times.size() / 2]) + " " + std::to_string(times[times.size() * 99 / 100]);
}

// Reads every cell that can be reached, depth first. Returns how many there are, and their sum.
static string walk(Probe::Cell_ptr start) {
  std::vector<Probe::Cell_var> waiting{Probe::Cell::_duplicate(start)};
  std::set<string> seen{text(start)};
  long sum = 0;
  while (!waiting.empty()) {
    Probe::Cell_var cell = waiting.back();
    waiting.pop_back();
    sum += cell->get();
    Probe::Cells_var links = cell->links();
    for (unsigned at = 0; at < links->length(); at++) {
      if (seen.insert(text(links[at])).second) waiting.emplace_back(Probe::Cell::_duplicate(links[at]));
    }
  }
  return std::to_string(seen.size()) + " " + std::to_string(sum);
}

static string listed(const Probe::Longs& values) {
  string list;
  for (unsigned at = 0; at < values.length(); at++) list += (at ? ", " : "") + std::to_string(values[at]);
  return "[" + list + "]";
}

// `items` are parted by commas, and `rest` has the other arguments.
static string tabulate(Probe::Cell_ptr cell, bool has_years, const string& items, std::istream& rest) {
  Probe::Names names;
  Probe::Longs values;
  std::istringstream list(items);
  for (string item; std::getline(list, item, ',');) {
    names.length(names.length() + 1), values.length(names.length());
    names[names.length() - 1] = item.c_str(), values[names.length() - 1] = atoi(item.c_str());
  }
  int first, last, pause;
  if (!has_years) return rest >> pause, listed(Probe::Longs_var(cell->scaled(values, pause)));
  rest >> first >> last >> pause;
  Probe::Table_var table = cell->yearly(names, first, last, pause);
  string rows;
  for (unsigned row = 0; row < table->length(); row++) rows += (row ? ", " : "") + listed(table[row]);
  return "[" + rows + "]";
}

static Probe::Cell_ptr open(const string& reference) {
  static std::map<string, Probe::Cell_var> opened;
  if (!opened.count(reference)) {
    opened[reference] = Probe::Cell::_narrow(CORBA::Object_var(orb->string_to_object(reference.c_str())));
  }
  return opened[reference];
}

static string run(const string& line) {
  std::istringstream words(line);
  string command, reference, argument;
  words >> command >> reference >> argument;
  if (command == "own") return text(Probe::Cell_var(cell_named("own")));
  Probe::Cell_ptr cell = open(reference);
  int number = atoi(argument.c_str());
  if (command == "get") return std::to_string(cell->get());
  if (command == "get_held") return std::to_string(cell->get_held());
  if (command == "greet") return CORBA::String_var(cell->greet(argument.c_str())).in();
  if (command == "letters") return std::to_string(cell->letters(argument.c_str()));
  if (command == "blob") return std::to_string(Probe::Octets_var(cell->blob(number))->length());
  if (command == "child") return text(Probe::Cell_var(cell->child(argument.c_str())));
  if (command == "is_mine") return cell->is_mine(open(argument)) ? "true" : "false";
  if (command == "ask") return std::to_string(cell->ask(open(argument)));
  if (command == "same") return cell->_is_equivalent(open(argument)) ? "true" : "false";
  if (command == "gone") return cell->_non_existent() ? "true" : "false";
  if (command == "walk") return walk(cell);
  if (command == "scaled" || command == "yearly") return tabulate(cell, command == "yearly", argument, words);
  if (command == "crowd") {
    std::vector<string> answers(number);
    std::vector<std::thread> running;
    for (auto& answer : answers) {
      running.emplace_back([&] { answer = attempt([&] { return std::to_string(cell->get_held()); }); });
    }
    for (auto& thread : running) thread.join();
    string distinct;
    for (auto& answer : std::set<string>(answers.begin(), answers.end())) distinct += answer + ";";
    return distinct;
  }
  if (command == "measure") {
    int size, threads, count;
    words >> size >> threads >> count;
    return measure(cell, argument, size, threads, count);
  }
  if (command == "evict") cell->evict(argument.c_str());
  else if (command == "set") cell->set(number);
  else if (command == "poke") cell->poke(number);
  else if (command == "set_held") cell->set_held(number);
  else if (command == "post") cell->post(number);
  else if (command == "die") cell->die();
  else return "unknown command";
  return "done";
}

int main(int argc, char** argv) {
  if (getenv("PROBE_KEY")) {
    sslContext::certificate_authority_file = getenv("PROBE_CA");
    sslContext::key_file = getenv("PROBE_KEY");
    sslContext::key_file_password = "";
  }
  orb = CORBA::ORB_init(argc, argv);
  poa = PortableServer::POA::_narrow(CORBA::Object_var(orb->resolve_initial_references("omniINSPOA")));
  PortableServer::POAManager_var(poa->the_POAManager())->activate();
  if (string(argv[1]) == "server") std::cout << text(Probe::Cell_var(cell_named("Root"))) << std::endl;
  for (string line; std::getline(std::cin, line);) std::cout << attempt([&] { return run(line); }) << std::endl;
  _exit(0);
}
