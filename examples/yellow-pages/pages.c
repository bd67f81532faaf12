// YellowPages::Catalogue. The state is the listings.
#include "orbgate.h"

typedef struct {
    char company[24], phone[16];
} Listing;

static void serve(void) {
    const Listing *all = (const Listing *)call.state.data;
    uint32_t count = call.state.size / sizeof(Listing), at = 0;
    if (IS("listings")) {
        PUT(uint32_t, count);
        for (; at < count; at++) {
            put_string(text_of(all[at].company));
            put_string(text_of(all[at].phone));
        }
        return;
    }
    Bytes company = get_string();
    while (at < count && !equal(text_of(all[at].company), company)) at++;
    if (IS("list")) {
        Listing *changed = change_state((at < count ? count : count + 1) * sizeof(Listing));
        set_text(changed[at].company, company);
        set_text(changed[at].phone, get_string());
    } else if (at < count) {
        Listing *changed = change_state((count - 1) * sizeof(Listing));
        if (at < count - 1) changed[at] = all[count - 1];
    }
}
