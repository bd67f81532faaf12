// Active::Tally. The state begins with the total, and the rest is ballast.
#include "orbgate.h"

enum { SPIN, GROW, RECURSE, TRAP, SWELL, GARBLE };
enum { MOST = 1000000 };

static volatile uint32_t is_on = 1;

static uint32_t deeper(uint32_t depth) {
    return is_on ? deeper(depth + 1) ^ is_on : depth;
}

static void set(int64_t total) {
    *(int64_t *)change_state(call.state.size) = total;
}

static void serve(void) {
    int64_t total = *(const int64_t *)call.state.data;
    if (IS("total")) {
        PUT(int64_t, total);
    } else if (IS("add")) {
        int64_t sum = total + GET(int64_t);
        set(sum);
        if (sum > MOST) raise_exception(TEXT("IDL:Active/TooMuch:1.0"));
        PUT(int64_t, sum > MOST ? MOST - total : sum);
    } else if (IS("measure")) {
        Bytes text = get_string();
        set(text.size);
        put_string(text);
    } else {
        uint32_t how = GET(uint32_t);
        set(-1);
        while (how == SPIN && is_on) {}
        while (how == GROW && is_on) allocate(65536);
        if (how == SWELL) change_state(4 << 20);
        require(how != TRAP);
        if (how != GARBLE) PUT(uint32_t, how == RECURSE ? deeper(0) : 0);
    }
}
