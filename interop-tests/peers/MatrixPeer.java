// matrix.idl on JacORB, with the modes and lines of matrix.cc.
import Matrix.*;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.Serializable;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.util.Arrays;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Supplier;
import org.omg.CORBA.Any;
import org.omg.CORBA_2_3.ORB;
import org.omg.PortableServer.POAHelper;

public class MatrixPeer implements InvocationHandler {
    static ORB orb;

    final AtomicInteger count = new AtomicInteger();

    public Object invoke(Object proxy, Method method, Object[] arguments) throws Carried {
        if (method.getName().equals("calls")) return count.get();
        count.incrementAndGet();
        switch (method.getName()) {
            case "raising": throw new Carried((Mixed) arguments[0], (Any) arguments[1]);
            case "both_ways": return ((MixedHolder) arguments[1]).value = ((MixedHolder) arguments[0]).value;
            default: return arguments[0];
        }
    }

    static Object call(Object target, String name, Object argument) throws Exception {
        Method[] methods = target.getClass().getMethods();
        return Arrays.stream(methods).filter(each -> each.getName().equals(name)).findAny().orElseThrow().invoke(target, argument);
    }

    static void run(String[] words) throws Exception {
        int number = Integer.parseInt(words[1]);
        Oracle oracle = OracleHelper.narrow(orb.string_to_object(words[2]));
        Echo echo = EchoHelper.narrow(orb.string_to_object(words[3]));
        Echo judge = EchoHelper.narrow(orb.string_to_object(words[4]));
        if (words[0].equals("a_wchar")) {
            judge.a_reference(null);
            if (echo.a_wchar((char) (0x416 + number)) != 0x416 + number) throw new IllegalStateException();
        } else if (words[0].equals("both_ways")) {
            MixedHolder copied = new MixedHolder();
            echo.both_ways(new MixedHolder(oracle.a_struct(number)), copied);
            judge.both_ways(copied, new MixedHolder());
        } else if (words[0].equals("raising")) {
            try {
                echo.raising(oracle.a_struct(number), oracle.any_simple(0));
            } catch (Carried carried) {
                try {
                    judge.raising(carried.content, carried.extra);
                } catch (Carried again) {
                    // The judge has noted it.
                }
            }
        } else {
            call(judge, words[0], call(echo, words[0], call(oracle, words[0], number)));
        }
    }

    static void register(String name, Supplier<Serializable> blank) {
        orb.register_value_factory("IDL:Matrix/" + name + ":1.0", in -> in.read_value(blank.get()));
    }

    public static void main(String[] arguments) throws Exception {
        orb = (ORB) ORB.init(arguments, null);
        register("Node", () -> new Node() {});
        register("Shape", () -> new Shape() {});
        register("Circle", () -> new Circle() {});
        register("Group", () -> new Group() {});
        register("Token", () -> new Token() {});
        if (arguments[0].equals("server")) {
            POAHelper.narrow(orb.resolve_initial_references("RootPOA")).the_POAManager().activate();
            Class<?>[] operations = {EchoOperations.class};
            Object echo = Proxy.newProxyInstance(MatrixPeer.class.getClassLoader(), operations, new MatrixPeer());
            System.out.println(orb.object_to_string(new EchoPOATie((EchoOperations) echo)._this_object(orb)));
        }
        new BufferedReader(new InputStreamReader(System.in)).lines().forEach(line -> {
            try {
                run(line.split(" "));
                System.out.println("done");
            } catch (Exception error) {
                Throwable cause = error instanceof InvocationTargetException ? error.getCause() : error;
                System.out.println(cause.getClass().getSimpleName());
            }
        });
        Runtime.getRuntime().halt(0);
    }
}
