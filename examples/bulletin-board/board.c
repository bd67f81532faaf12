// Bulletin::Board. The state is the postings, the oldest first. It does not look for a reply's parent.
#include "orbgate.h"

typedef struct {
    uint32_t id, parent;
    char text[56];
} Posting;

static void serve(void) {
    uint32_t count = call.state.size / sizeof(Posting);
    if (IS("post")) {
        Posting *all = change_state(call.state.size + sizeof(Posting));
        all[count].id = GET(uint32_t);
        all[count].parent = GET(uint32_t);
        set_text(all[count].text, get_string());
        return;
    }
    PUT(uint32_t, count);
    for (const Posting *posting = (const Posting *)call.state.data; count--; posting++) {
        PUT(uint32_t, posting->id);
        PUT(uint32_t, posting->parent);
        put_string(text_of(posting->text));
    }
}
