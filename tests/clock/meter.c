/* Usage: meter LABEL PACKET-PPM STAMP-PPM. Times one pseudowire's packets on loopback by
 * CLOCK_MONOTONIC_RAW, until SIGTERM.
 *
 * The packets should come PACKET-PPM faster than nominal by that clock, and STAMP-PPM faster by their
 * own RTP timestamps. It prints their number, and how many microseconds each of three phases has moved
 * from peak to peak: the packets', their timestamps', and the system clock's.
 */
#include <arpa/inet.h>
#include <err.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <math.h>
#include <net/if.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define PACKET_US 8000.0
#define TICKS_PER_US 25.0
/* The earliest packet of so many gives the phase, since a packet can only be late. */
#define WINDOW 375
/* From the start of the IP header. */
enum { LABEL_AT = 28, TIMESTAMP_AT = 40, HEADERS_LEN = 44 };

struct range {
    double least, most;
};

static volatile sig_atomic_t is_done;

static void finish(int signal)
{
    is_done = 1;
}

static void widen(struct range *range, double value)
{
    if (value < range->least)
        range->least = value;
    if (value > range->most)
        range->most = value;
}

static double microseconds(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1e6 + time.tv_nsec / 1e3;
}

static uint32_t word_at(const uint8_t *bytes)
{
    uint32_t word;
    memcpy(&word, bytes, sizeof word);
    return ntohl(word);
}

static int open_loopback(void)
{
    struct sockaddr_ll address = { AF_PACKET, htons(ETH_P_IP), if_nametoindex("lo") };
    int sniffer = socket(AF_PACKET, SOCK_DGRAM, 0);
    if (sniffer < 0 || bind(sniffer, (struct sockaddr *)&address, sizeof address) < 0)
        err(1, "open loopback");
    /* Above the workers, so that it reads the time as a packet is sent. */
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){ 90 }) < 0)
        err(1, "take real-time priority");
    return sniffer;
}

int main(int count, char **arguments)
{
    if (count != 4)
        errx(2, "give a label and two rates");
    uint32_t label = atoi(arguments[1]);
    double packet_period = PACKET_US / (1 + atof(arguments[2]) / 1e6);
    double stamp_period = PACKET_US / (1 + atof(arguments[3]) / 1e6);
    int sniffer = open_loopback();
    sigaction(SIGTERM, &(struct sigaction){ .sa_handler = finish }, NULL);

    const struct range empty = { INFINITY, -INFINITY };
    struct range window = empty, arrivals = empty, stamps = empty, system = empty;
    long packets = 0;
    int64_t ticks = 0;
    uint32_t last_stamp = 0;
    while (!is_done) {
        uint8_t packet[HEADERS_LEN];
        if (recv(sniffer, packet, sizeof packet, 0) < HEADERS_LEN || word_at(packet + LABEL_AT) >> 12 != label)
            continue;
        double now = microseconds(CLOCK_MONOTONIC_RAW);
        uint32_t stamp = word_at(packet + TIMESTAMP_AT);
        if (packets > 0)
            ticks += (int32_t)(stamp - last_stamp);
        last_stamp = stamp;

        widen(&window, now - packets * packet_period);
        widen(&stamps, ticks / TICKS_PER_US - packets * stamp_period);
        widen(&system, microseconds(CLOCK_REALTIME) - now);
        if (++packets % WINDOW == 0) {
            widen(&arrivals, window.least);
            window = empty;
        }
    }
    printf("%ld %.2f %.2f %.0f\n", packets, arrivals.most - arrivals.least, stamps.most - stamps.least,
           system.most - system.least);
}
