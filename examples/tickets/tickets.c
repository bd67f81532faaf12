// Tickets::Hall. The state has the name of a buyer for each seat.
#include "orbgate.h"

typedef struct {
    char buyer[16];
} Seat;

static void serve(void) {
    const Seat *seats = (const Seat *)call.state.data;
    uint32_t count = call.state.size / sizeof(Seat), seat = 0;
    if (IS("free_seat")) {
        while (seat < count && seats[seat].buyer[0]) seat++;
        PUT(int32_t, seat < count ? (int32_t)seat : -1);
        return;
    }
    require((seat = GET(uint32_t)) < count);
    if (IS("buyer")) {
        put_string(text_of(seats[seat].buyer));
    } else if (seats[seat].buyer[0]) {
        raise_exception(TEXT("IDL:Tickets/Taken:1.0"));
        put_string(text_of(seats[seat].buyer));
    } else {
        Seat *changed = change_state(call.state.size);
        set_text(changed[seat].buyer, get_string());
    }
}
