/* Sends pseudowire frames to our sockets, and leaves everything else to the kernel.
 * A test in filter.rs holds this against `classify`. */

#define SECTION(name) __attribute__((section(name), used))

enum { XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { MAP_TYPE_XSKMAP = 17, MAX_QUEUES = 256, MAX_LABELS = 8, FIRST_UNRESERVED_LABEL = 16 };

struct xdp_md {
    unsigned data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

/* libbpf reads a map's numbers from the sizes of these arrays. */
struct {
    int (*type)[MAP_TYPE_XSKMAP];
    int (*max_entries)[MAX_QUEUES];
    unsigned *key;
    unsigned *value;
} sockets SECTION(".maps");

static unsigned long (*const ktime_get_ns)(void) = (void *)5;
static long (*const redirect_map)(void *map, unsigned long key, unsigned long otherwise) = (void *)51;
static long (*const xdp_adjust_meta)(struct xdp_md *context, int delta) = (void *)54;

static inline __attribute__((always_inline)) int sort(struct xdp_md *context)
{
    unsigned char *at = (unsigned char *)(long)context->data + 12;
    unsigned char *end = (unsigned char *)(long)context->data_end;

    if (at + 6 > end)
        return XDP_PASS;
    if (at[0] == 0x81 && at[1] == 0x00)
        at += 4;
    if (at + 2 > end || at[0] != 0x88 || at[1] != 0x47)
        return XDP_PASS;
    at += 2;

#pragma unroll
    for (int depth = 0; depth < MAX_LABELS; depth++, at += 4) {
        if (at + 5 > end)
            return XDP_PASS;
        if (!(at[2] & 1))
            continue;
        /* Labelled IP, which may be LDP itself, does not start with a zero nibble. */
        unsigned label = at[0] << 12 | at[1] << 4 | at[2] >> 4;
        if (label < FIRST_UNRESERVED_LABEL || at[4] >> 4 != 0)
            return XDP_PASS;
        return redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
    }
    return XDP_PASS;
}

/* Writes CLOCK_MONOTONIC just before the frame, unless the driver has no room for metadata. */
static inline __attribute__((always_inline)) void stamp(struct xdp_md *context)
{
    unsigned long now = ktime_get_ns();

    if (xdp_adjust_meta(context, -(int)sizeof now) != 0)
        return;
    unsigned char *metadata = (unsigned char *)(long)context->data_meta;
    unsigned char *frame = (unsigned char *)(long)context->data;
    if (metadata + sizeof now <= frame)
        __builtin_memcpy(metadata, &now, sizeof now);
}

SECTION("xdp") int plesio_filter(struct xdp_md *context)
{
    return sort(context);
}

SECTION("xdp") int plesio_stamper(struct xdp_md *context)
{
    int verdict = sort(context);

    if (verdict == XDP_REDIRECT)
        stamp(context);
    return verdict;
}
