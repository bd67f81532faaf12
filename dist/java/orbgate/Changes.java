package orbgate;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.omg.CORBA.Any;
import org.omg.CORBA.INTERNAL;
import org.omg.CORBA.LocalObject;
import org.omg.CORBA.ORB;
import org.omg.CORBA.TCKind;
import org.omg.CORBA.TypeCode;
import org.omg.CORBA.UserException;
import org.omg.CORBA.portable.InputStream;
import org.omg.CORBA.portable.OutputStream;
import org.omg.IOP.Codec;
import org.omg.IOP.ENCODING_CDR_ENCAPS;
import org.omg.IOP.Encoding;
import org.omg.IOP.ServiceContext;
import org.omg.PortableInterceptor.Current;
import org.omg.PortableInterceptor.CurrentHelper;
import org.omg.PortableInterceptor.ORBInitInfo;
import org.omg.PortableInterceptor.ORBInitializer;
import org.omg.PortableInterceptor.ServerRequestInfo;
import org.omg.PortableInterceptor.ServerRequestInterceptor;

/**
 * Tells orbgate which objects a call has changed, in a service context of its reply.
 *
 * <p>Start the server with {@code -Dorg.omg.PortableInterceptor.ORBInitializerClass.orbgate.Changes},
 * and call {@link #report} from a servant.
 */
public final class Changes extends LocalObject implements ORBInitializer, ServerRequestInterceptor {
    private static final long serialVersionUID = 1;
    private static final int CONTEXT_ID = 0x4F524704;
    private static final String NAME = "OrbgateChanges";

    private transient Current current;
    private transient Codec codec;
    private int slot;

    /** Notes that the call which this thread is serving changes these objects. */
    public static void report(ORB orb, org.omg.CORBA.Object... changed) {
        try {
            Changes changes = (Changes) orb.resolve_initial_references(NAME);
            List<org.omg.CORBA.Object> all = read(changes.current.get_slot(changes.slot));
            all.addAll(Arrays.asList(changed));
            changes.current.set_slot(changes.slot, write(orb, all));
        } catch (UserException error) {
            throw new INTERNAL("orbgate.Changes is no initializer of this ORB: " + error);
        }
    }

    private static List<org.omg.CORBA.Object> read(Any any) {
        List<org.omg.CORBA.Object> all = new ArrayList<>();
        if (any.type().kind() != TCKind.tk_null) {
            InputStream in = any.create_input_stream();
            for (int left = in.read_ulong(); left > 0; left--) all.add(in.read_Object());
        }
        return all;
    }

    private static Any write(ORB orb, List<org.omg.CORBA.Object> all) {
        TypeCode object = orb.create_interface_tc("IDL:omg.org/CORBA/Object:1.0", "Object");
        Any any = orb.create_any();
        OutputStream out = any.create_output_stream();
        out.write_ulong(all.size());
        all.forEach(out::write_Object);
        any.read_value(out.create_input_stream(), orb.create_sequence_tc(0, object));
        return any;
    }

    private void send(ServerRequestInfo call) {
        try {
            Any all = call.get_slot(slot);
            if (all.type().kind() != TCKind.tk_null) {
                call.add_reply_service_context(new ServiceContext(CONTEXT_ID, codec.encode_value(all)), true);
            }
        } catch (UserException error) {
            throw new INTERNAL(error.toString());
        }
    }

    @Override
    public void pre_init(ORBInitInfo info) {}

    @Override
    public void post_init(ORBInitInfo info) {
        try {
            slot = info.allocate_slot_id();
            current = CurrentHelper.narrow(info.resolve_initial_references("PICurrent"));
            codec = info.codec_factory().create_codec(new Encoding(ENCODING_CDR_ENCAPS.value, (byte) 1, (byte) 2));
            info.register_initial_reference(NAME, this);
            info.add_server_request_interceptor(this);
        } catch (UserException error) {
            throw new INTERNAL(error.toString());
        }
    }

    @Override
    public void send_reply(ServerRequestInfo call) { send(call); }

    @Override
    public void send_exception(ServerRequestInfo call) { send(call); }

    @Override
    public void send_other(ServerRequestInfo call) {}

    @Override
    public void receive_request_service_contexts(ServerRequestInfo call) {}

    @Override
    public void receive_request(ServerRequestInfo call) {}

    @Override
    public String name() { return NAME; }

    @Override
    public void destroy() {}
}
