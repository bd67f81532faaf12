package orbgate;

import java.nio.ByteBuffer;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.omg.CORBA.BAD_PARAM;
import org.omg.CORBA.INTERNAL;
import org.omg.CORBA.LocalObject;
import org.omg.CORBA.ORB;
import org.omg.CORBA.UserException;
import org.omg.IOP.ServiceContext;
import org.omg.PortableInterceptor.ClientRequestInfo;
import org.omg.PortableInterceptor.ClientRequestInterceptor;
import org.omg.PortableInterceptor.ORBInitInfo;
import org.omg.PortableInterceptor.ORBInitializer;

/**
 * Makes the calls of an ORB one session, whichever nodes of orbgate they go to.
 *
 * <p>Start the client with {@code -Dorg.omg.PortableInterceptor.ORBInitializerClass.orbgate.Session}.
 * It asks for {@link #CAUSAL} until {@link #ask} says otherwise.
 */
public final class Session extends LocalObject implements ORBInitializer, ClientRequestInterceptor {
    public static final int READ_YOUR_WRITES = 1;
    public static final int MONOTONIC_READS = 2;
    public static final int MONOTONIC_WRITES = 4;
    public static final int WRITES_FOLLOW_READS = 8;
    /** All four. */
    public static final int CAUSAL = 15;
    /** A query also sees the updates that its node has taken and the root has yet to order. */
    public static final int DIRTY = 16;

    private static final long serialVersionUID = 1;
    private static final int CONTEXT_ID = 0x4F524705;
    private static final String NAME = "OrbgateSession";
    /** The token is a big-endian encapsulation of Orbgate::SessionToken. These are offsets in that. */
    private static final int GUARANTEES = 4, FENCE = 8, COUNT = 16, MARKS = 24, MARK_SIZE = 32;

    /** By subject and source: the highest that was read, and the highest that was written. */
    private final transient Map<List<Long>, long[]> marks = new HashMap<>();
    private int guarantees = CAUSAL;
    private long fence;

    /** The session of an ORB. */
    public static Session of(ORB orb) {
        try {
            return (Session) orb.resolve_initial_references(NAME);
        } catch (UserException error) {
            throw new INTERNAL("orbgate.Session is no initializer of this ORB: " + error);
        }
    }

    /** Asks for other guarantees from the next request on. */
    public synchronized void ask(int guarantees) { this.guarantees = guarantees; }

    /** Makes the next calls on active objects under the lock with this fence, or with 0 under none. */
    public synchronized void under(long fence) { this.fence = fence; }

    /** Forgets what it has read and written, as it must if that has been lost with a node. */
    public synchronized void reset() { marks.clear(); }

    @Override
    public synchronized void send_request(ClientRequestInfo call) {
        ByteBuffer token = ByteBuffer.allocate(MARKS + MARK_SIZE * marks.size());
        token.putInt(GUARANTEES, guarantees).putLong(FENCE, fence).putInt(COUNT, marks.size()).position(MARKS);
        marks.forEach((key, mark) -> token.putLong(key.get(0)).putLong(key.get(1)).putLong(mark[0]).putLong(mark[1]));
        call.add_request_service_context(new ServiceContext(CONTEXT_ID, token.array()), true);
    }

    private synchronized void merge(ClientRequestInfo call) {
        ByteBuffer token;
        try {
            token = ByteBuffer.wrap(call.get_reply_service_context(CONTEXT_ID).context_data);
        } catch (BAD_PARAM absent) {
            return;
        }
        for (int index = 0; index < token.getInt(COUNT); index++) {
            token.position(MARKS + MARK_SIZE * index);
            long[] mark = marks.computeIfAbsent(Arrays.asList(token.getLong(), token.getLong()), key -> new long[2]);
            mark[0] = Math.max(mark[0], token.getLong());
            mark[1] = Math.max(mark[1], token.getLong());
        }
    }

    @Override
    public void pre_init(ORBInitInfo info) {}

    @Override
    public void post_init(ORBInitInfo info) {
        try {
            info.register_initial_reference(NAME, this);
            info.add_client_request_interceptor(this);
        } catch (UserException error) {
            throw new INTERNAL(error.toString());
        }
    }

    @Override
    public void receive_reply(ClientRequestInfo call) { merge(call); }

    @Override
    public void receive_exception(ClientRequestInfo call) { merge(call); }

    @Override
    public void receive_other(ClientRequestInfo call) {}

    @Override
    public void send_poll(ClientRequestInfo call) {}

    @Override
    public String name() { return NAME; }

    @Override
    public void destroy() {}
}
