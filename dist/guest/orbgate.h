// Version 1 of the guest interface of orbgate, for a module in one C file. It defines `serve`.
//
// An instance serves one call and is then dropped, so nothing is freed, and only the state lasts.
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    const char *data;
    uint32_t size;
} Bytes;

// Reads the arguments in their order, and writes the result and then the out parameters.
static void serve(void);

// For numbers, and for the length of a sequence as `uint32_t`.
#define GET(type) (*(const type *)take(sizeof(type), sizeof(type)))
#define PUT(type, value) \
    do { \
        type put = (value); \
        *(type *)append(sizeof(type), sizeof(type)) = put; \
    } while (0)
#define TEXT(literal) ((Bytes){literal, sizeof(literal) - 1})

static struct {
    Bytes operation, arguments, state;
    uint32_t read, room;
    struct {
        uint32_t status;
        char *reply;
        uint32_t reply_size;
        char *state;
        uint32_t state_size;
    } result;
} call;

// Ends the call with INTERNAL, and leaves the state as it was.
static inline void require(bool condition) {
    if (!condition) __builtin_trap();
}

// Zeros, aligned to 8.
static inline void *allocate(uint32_t size) {
    extern char __heap_base;
    static uint64_t used;
    uint64_t start = ((uintptr_t)&__heap_base + used + 7) / 8 * 8, pages = (start + size) / 65536 + 1;
    uint64_t present = __builtin_wasm_memory_size(0);
    require(pages <= present || __builtin_wasm_memory_grow(0, pages - present) == present);
    used = start + size - (uintptr_t)&__heap_base;
    return (void *)(uintptr_t)start;
}

static inline bool equal(Bytes one, Bytes other) {
    uint32_t same = 0;
    while (same < one.size && same < other.size && one.data[same] == other.data[same]) same++;
    return same == one.size && same == other.size;
}

// Whether this is the operation. An attribute has `_get_NAME` and `_set_NAME`.
#define IS(name) equal(call.operation, TEXT(name))

static inline const void *take(uint32_t size, uint32_t alignment) {
    uint32_t start = (call.read + alignment - 1) / alignment * alignment;
    require(start <= call.arguments.size && size <= call.arguments.size - start);
    call.read = start + size;
    return call.arguments.data + start;
}

static inline void *append(uint32_t size, uint32_t alignment) {
    uint32_t start = (call.result.reply_size + alignment - 1) / alignment * alignment;
    if (start + size > call.room) {
        char *larger = allocate(call.room = 2 * (start + size));
        call.result.reply = __builtin_memcpy(larger, call.result.reply, call.result.reply_size);
    }
    call.result.reply_size = start + size;
    return call.result.reply + start;
}

// In UTF-8, without its NUL.
static inline Bytes get_string(void) {
    uint32_t size = GET(uint32_t);
    return (Bytes){take(size, 1), size - 1};
}

static inline void put_string(Bytes text) {
    PUT(uint32_t, text.size + 1);
    __builtin_memcpy(append(text.size + 1, 1), text.data, text.size);
}

// Begins the reply anew as the exception with this repository id. Its members follow. The state stays as it was.
static inline void raise_exception(Bytes id) {
    call.result.status = 1;
    call.result.reply_size = call.room = 0;
    put_string(id);
}

// The state, to be changed. It is cut or filled with zeros to this size. Read it as `call.state`.
static inline void *change_state(uint32_t size) {
    char *state = (char *)call.state.data;
    if (size > call.state.size) state = __builtin_memcpy(allocate(size), state, call.state.size);
    call.state = (Bytes){state, size};
    call.result.state_size = size;
    return call.result.state = state;
}

// Text in a field of a state. `set_text` fails for text that is longer than its field.
#define text_of(field) text_within(field, sizeof(field))
#define set_text(field, text) set_text_within(field, sizeof(field), text)

static inline Bytes text_within(const char *field, uint32_t room) {
    uint32_t size = 0;
    while (size < room && field[size]) size++;
    return (Bytes){field, size};
}

static inline void set_text_within(char *field, uint32_t room, Bytes text) {
    require(text.size <= room);
    __builtin_memcpy(__builtin_memset(field, 0, room), text.data, text.size);
}

__attribute__((export_name("orbgate_1_buffer"))) void *orbgate_buffer(uint32_t size) {
    return allocate(size);
}

__attribute__((export_name("orbgate_1_call"))) void *orbgate_call(
    const char *operation, uint32_t operation_size, const char *arguments, uint32_t arguments_size,
    const char *state, uint32_t state_size
) {
    call.operation = (Bytes){operation, operation_size};
    call.arguments = (Bytes){arguments, arguments_size};
    call.state = (Bytes){state, state_size};
    serve();
    return &call.result;
}
