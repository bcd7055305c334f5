#include "shim.h"

enum { CACHE_SIZE = 512, SPARE_FRAMES = 3072 };
/* A header with two tags, a check sequence, and what some drivers keep for alignment. Drivers give
   the card a buffer's size in whole kilobytes, and scatter a frame that might not fit. */
enum { LINK_OVERHEAD = 26 + 512, BUFFER_STEP = 1024 };

int plesio_errno(void)
{
    return rte_errno;
}

void plesio_log_to_stderr(void)
{
    rte_openlog_stream(stderr);
}

int plesio_probe(const char *bus, const char *name, const char *arguments)
{
    /* This is tried every second while a device is absent, and the daemon says so itself. */
    uint32_t level = rte_log_get_global_level();
    rte_log_set_global_level(RTE_LOG_CRIT);
    rte_eal_hotplug_remove(bus, name);
    int result = rte_dev_probe(arguments);
    rte_log_set_global_level(level);
    return result;
}

int plesio_start(struct plesio_port *port, uint16_t queues, uint16_t ring_size, uint16_t mtu)
{
    struct rte_eth_conf config = {.rxmode.mtu = mtu};
    struct rte_ether_addr mac;
    uint16_t rx_size = ring_size, tx_size = ring_size;
    int socket = rte_eth_dev_socket_id(port->id);
    char name[RTE_MEMPOOL_NAMESIZE];

    int result = rte_eth_dev_configure(port->id, queues, queues, &config);
    if (result == 0)
        result = rte_eth_dev_adjust_nb_rx_tx_desc(port->id, &rx_size, &tx_size);
    if (result == 0)
        result = rte_eth_macaddr_get(port->id, &mac);
    if (result != 0)
        return result;

    memcpy(port->mac, mac.addr_bytes, sizeof port->mac);
    port->room = RTE_MAX(RTE_MBUF_DEFAULT_DATAROOM, RTE_ALIGN_CEIL(mtu + LINK_OVERHEAD, BUFFER_STEP));
    snprintf(name, sizeof name, "plesio%u", port->id);
    unsigned count = queues * (rx_size + tx_size + SPARE_FRAMES) + SPARE_FRAMES;
    port->pool = rte_pktmbuf_pool_create(name, count, CACHE_SIZE, 0, port->room + RTE_PKTMBUF_HEADROOM, socket);
    if (port->pool == NULL)
        return -rte_errno;

    for (uint16_t queue = 0; queue < queues && result == 0; queue++) {
        result = rte_eth_rx_queue_setup(port->id, queue, rx_size, socket, NULL, port->pool);
        if (result == 0)
            result = rte_eth_tx_queue_setup(port->id, queue, tx_size, socket, NULL);
    }
    /* LDP's link Hellos are multicast. A driver without this call has no filter either. */
    rte_eth_allmulticast_enable(port->id);
    return result == 0 ? rte_eth_dev_start(port->id) : result;
}

void plesio_close(struct plesio_port *port)
{
    rte_eth_dev_stop(port->id);
    rte_eth_dev_close(port->id);
    rte_mempool_free(port->pool);
}

bool plesio_has_link(const struct plesio_port *port)
{
    struct rte_eth_link link;
    return rte_eth_link_get_nowait(port->id, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

bool plesio_is_removed(const struct plesio_port *port)
{
    return rte_eth_dev_is_removed(port->id);
}

unsigned plesio_kernel_interface(const struct plesio_port *port)
{
    struct rte_eth_dev_info info;
    return rte_eth_dev_info_get(port->id, &info) == 0 ? info.if_index : 0;
}

void plesio_set_address(const struct plesio_port *port, const uint8_t *bytes)
{
    struct rte_ether_addr mac;
    memcpy(mac.addr_bytes, bytes, sizeof mac.addr_bytes);
    if (rte_eth_dev_default_mac_addr_set(port->id, &mac) != 0)
        rte_eth_promiscuous_enable(port->id);
}

uint64_t plesio_missed(const struct plesio_port *port)
{
    struct rte_eth_stats stats;
    return rte_eth_stats_get(port->id, &stats) == 0 ? stats.imissed + stats.rx_nombuf : 0;
}

static unsigned describe(struct rte_mbuf **mbufs, unsigned count, struct plesio_frame *frames)
{
    for (unsigned i = 0; i < count; i++)
        frames[i] = (struct plesio_frame){mbufs[i], rte_pktmbuf_mtod(mbufs[i], uint8_t *), mbufs[i]->data_len};
    return count;
}

unsigned plesio_allocate(const struct plesio_port *port, struct plesio_frame *frames)
{
    struct rte_mbuf *mbufs[PLESIO_BURST];
    return rte_pktmbuf_alloc_bulk(port->pool, mbufs, PLESIO_BURST) == 0 ? describe(mbufs, PLESIO_BURST, frames) : 0;
}

unsigned plesio_receive(const struct plesio_port *port, uint16_t queue, struct plesio_frame *frames)
{
    struct rte_mbuf *mbufs[PLESIO_BURST];
    /* Many vector drivers give at most 32 at a time, which must not look like an empty queue. */
    unsigned count = rte_eth_rx_burst(port->id, queue, mbufs, PLESIO_BURST);
    if (count == PLESIO_BURST / 2)
        count += rte_eth_rx_burst(port->id, queue, mbufs + count, PLESIO_BURST - count);
    /* A driver may scatter all the same. The first segment has room for the whole frame. */
    for (unsigned i = 0; i < count; i++)
        if (unlikely(mbufs[i]->nb_segs > 1) && rte_pktmbuf_linearize(mbufs[i]) != 0)
            mbufs[i]->data_len = 0;
    return describe(mbufs, count, frames);
}

unsigned plesio_send(const struct plesio_port *port, uint16_t queue, const struct plesio_frame *frames, unsigned count)
{
    struct rte_mbuf *mbufs[PLESIO_BURST];
    for (unsigned i = 0; i < count; i++) {
        mbufs[i] = frames[i].mbuf;
        mbufs[i]->pkt_len = mbufs[i]->data_len = frames[i].len;
    }
    return rte_eth_tx_burst(port->id, queue, mbufs, count);
}

void plesio_free(const struct plesio_frame *frames, unsigned count)
{
    struct rte_mbuf *mbufs[PLESIO_BURST];
    for (unsigned i = 0; i < count; i++)
        mbufs[i] = frames[i].mbuf;
    rte_pktmbuf_free_bulk(mbufs, count);
}
