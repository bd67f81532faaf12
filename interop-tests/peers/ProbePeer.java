// probe.idl on JacORB, with the modes and commands of probe.cc.
import Probe.Cell;
import Probe.CellHelper;
import Probe.CellPOA;
import Probe.Moved;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ConcurrentSkipListSet;
import java.util.concurrent.Semaphore;
import java.util.concurrent.locks.LockSupport;
import java.util.stream.IntStream;
import org.omg.CORBA.BAD_PARAM;
import org.omg.CORBA.ORB;
import org.omg.CORBA.Policy;
import org.omg.CORBA.SystemException;
import org.omg.CORBA.UserException;
import org.omg.PortableServer.IdAssignmentPolicyValue;
import org.omg.PortableServer.LifespanPolicyValue;
import org.omg.PortableServer.POA;
import org.omg.PortableServer.POAHelper;

public class ProbePeer extends CellPOA {
    static ORB orb;
    static POA poa;
    static final Semaphore gate = new Semaphore(0);
    static final Map<String, Integer> counts = new ConcurrentHashMap<>();
    static final Map<String, Cell> cells = new ConcurrentHashMap<>();
    static final Map<String, Cell> opened = new ConcurrentHashMap<>();

    final String name;
    volatile int value;

    ProbePeer(String name) { this.name = name; }

    static void count(String operation) { counts.merge(operation, 1, Integer::sum); }

    // With the interceptor, `poke` and `evict` also change other cells, and say so.
    static void spill(String name, int next) {
        if (System.getProperty("org.omg.PortableInterceptor.ORBInitializerClass.orbgate.Changes") == null) return;
        try {
            ((ProbePeer) poa.reference_to_servant(cellNamed(name))).value = next;
        } catch (UserException error) {
            throw new IllegalStateException(error);
        }
        orbgate.Changes.report(orb, cellNamed(name));
    }

    static void hold(String operation) {
        count(operation);
        gate.acquireUninterruptibly();
    }

    public int get() { count("get"); return value; }
    public int get_held() { int taken = value; hold("get_held"); return taken; }
    public String greet(String name) { count("greet"); return "hello " + name; }
    public int letters(String text) { return text.length(); }
    public byte[] blob(int size) { return new byte[size]; }
    public void nothing() {}
    public Cell child(String name) { count("child"); return cellNamed(name); }
    public void evict(String name) throws Moved { spill(name, -1); throw new Moved(cellNamed(name)); }
    public int ask(Cell cell) { return cell.get(); }
    public void set(int next) { count("set"); value = next; }
    public void poke(int next) { count("poke"); value = next; spill("left", next); spill("right", next); }
    public void set_held(int next) { hold("set_held"); value = next; }
    public void post(int next) { hold("post"); value = next; count("posted"); }
    public void die() { Runtime.getRuntime().halt(1); }
    public int calls(String operation) { return counts.getOrDefault(operation, 0); }
    public void release() { gate.release(1 << 20); }

    static synchronized void compute(int cells, int pause) {
        LockSupport.parkNanos(1000L * cells * pause);
        counts.merge("cells", cells, Integer::sum);
    }

    public Cell[] links() {
        count("links");
        if (!name.contains("/")) return new Cell[0];
        int[] place = numbers(name.split("/"));
        return IntStream.of(1, 2, 3)
            .mapToObj(step -> cellNamed(place[0] + "/" + (3 * place[1] + step) % place[0]))
            .toArray(Cell[]::new);
    }

    public int[] scaled(int[] values, int pause) {
        compute(values.length, pause);
        return Arrays.stream(values).map(each -> each * 10 + value).toArray();
    }

    public int[][] yearly(String[] stations, short first, short last, int pause) {
        if (last < first) throw new BAD_PARAM();
        compute(stations.length * (last - first + 1), pause);
        return Arrays.stream(numbers(stations))
            .mapToObj(station -> IntStream.rangeClosed(first, last).map(year -> station * 10000 + year + value).toArray())
            .toArray(int[][]::new);
    }

    static int[] numbers(String[] words) { return Arrays.stream(words).mapToInt(Integer::parseInt).toArray(); }

    static String walk(Cell start) {
        List<Cell> waiting = new ArrayList<>(List.of(start));
        Set<String> seen = new HashSet<>(Set.of(orb.object_to_string(start)));
        long sum = 0;
        while (!waiting.isEmpty()) {
            Cell cell = waiting.remove(waiting.size() - 1);
            sum += cell.get();
            for (Cell link : cell.links()) if (seen.add(orb.object_to_string(link))) waiting.add(link);
        }
        return seen.size() + " " + sum;
    }

    public boolean is_mine(Cell cell) {
        try {
            return poa.reference_to_servant(cell) != null;
        } catch (UserException | SystemException error) {
            return false;
        }
    }

    static Cell cellNamed(String name) {
        return cells.computeIfAbsent(name, key -> {
            try {
                poa.activate_object_with_id(name.getBytes(), new ProbePeer(name));
                return CellHelper.narrow(poa.id_to_reference(name.getBytes()));
            } catch (UserException error) {
                throw new IllegalStateException(error);
            }
        });
    }

    static Cell open(String reference) {
        return opened.computeIfAbsent(reference, key -> CellHelper.narrow(orb.string_to_object(key)));
    }

    static String attempt(Callable<Object> call) {
        try {
            return String.valueOf(call.call());
        } catch (Moved moved) {
            return orb.object_to_string(moved.to);
        } catch (SystemException error) {
            String[] completed = {" YES", " NO", " MAYBE"};
            return error.getClass().getSimpleName() + completed[error.completed.value()];
        } catch (Exception error) {
            return error.toString();
        }
    }

    static String crowd(Cell cell, int size) throws InterruptedException {
        Set<String> answers = new ConcurrentSkipListSet<>();
        List<Thread> running = new ArrayList<>();
        for (int i = 0; i < size; i++) running.add(new Thread(() -> answers.add(attempt(cell::get_held))));
        running.forEach(Thread::start);
        for (Thread thread : running) thread.join();
        return String.join(";", answers) + ";";
    }

    static Object run(String[] words) throws Exception {
        if (words[0].equals("own")) return orb.object_to_string(cellNamed("own"));
        Cell cell = open(words[1]);
        switch (words[0]) {
            case "get": return cell.get();
            case "get_held": return cell.get_held();
            case "greet": return cell.greet(words[2]);
            case "letters": return cell.letters(words[2]);
            case "blob": return cell.blob(Integer.parseInt(words[2])).length;
            case "child": return orb.object_to_string(cell.child(words[2]));
            case "is_mine": return cell.is_mine(open(words[2]));
            case "ask": return cell.ask(open(words[2]));
            case "same": return cell._is_equivalent(open(words[2]));
            case "gone": return cell._non_existent();
            case "walk": return walk(cell);
            case "scaled": return Arrays.toString(cell.scaled(numbers(words[2].split(",")), Integer.parseInt(words[3])));
            case "yearly":
                short first = Short.parseShort(words[3]), last = Short.parseShort(words[4]);
                return Arrays.deepToString(cell.yearly(words[2].split(","), first, last, Integer.parseInt(words[5])));
            case "crowd": return crowd(cell, Integer.parseInt(words[2]));
            case "evict": cell.evict(words[2]); break;
            case "set": cell.set(Integer.parseInt(words[2])); break;
            case "poke": cell.poke(Integer.parseInt(words[2])); break;
            case "set_held": cell.set_held(Integer.parseInt(words[2])); break;
            case "post": cell.post(Integer.parseInt(words[2])); break;
            case "die": cell.die(); break;
            default: return "unknown command";
        }
        return "done";
    }

    public static void main(String[] arguments) throws Exception {
        orb = ORB.init(arguments, null);
        POA root = POAHelper.narrow(orb.resolve_initial_references("RootPOA"));
        poa = root.create_POA("Cells", root.the_POAManager(), new Policy[] {
            root.create_lifespan_policy(LifespanPolicyValue.PERSISTENT),
            root.create_id_assignment_policy(IdAssignmentPolicyValue.USER_ID),
        });
        root.the_POAManager().activate();
        PrintStream out = new PrintStream(System.out, true, StandardCharsets.UTF_8);
        if (arguments[0].equals("server")) out.println(orb.object_to_string(cellNamed("Root")));
        BufferedReader in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        in.lines().forEach(line -> out.println(attempt(() -> run(line.split(" ")))));
        Runtime.getRuntime().halt(0);
    }
}
